"""Matrix-free linear algebra, shared by the root finder and implicit derivatives."""

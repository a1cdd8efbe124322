"""The form in which users store solver and optax states, and the migrations from older forms.

Every release opens the states of all earlier ones. Start reading at `storage.py`. `names.py` has
the present format, and `migration.py` takes an older state through one `to_*.py` after another.
"""

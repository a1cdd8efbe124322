"""The form in which users store solver and optax states, and the migrations from older forms.

Every release opens the states of all earlier ones. Start reading at `storage.py`.
"""

"""The entry points, one in each file. `cgjax/__init__.py` exports them.

Each has its arguments read by `arguments/`, and a solver compiled and run by `staging/`. Start
reading at `minimize.py`. Pickles name the modules that define states, so those keep their names.
"""

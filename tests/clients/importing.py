"""Imports another library for its tests, which are skipped if that library is broken."""

import importlib

import pytest


def import_or_skip(name):
    """The module. Unlike `pytest.importorskip`, this skips on an exception of any type.

    A release that was made for another JAX can fail in any way. None of these libraries imports
    cgjax, so no error of cgjax's can become a skip.
    """
    __tracebackhide__ = True  # The report then names the file that was skipped.
    try:
        return importlib.import_module(name)
    except Exception as error:
        pytest.skip(f"{name} cannot be imported: {error!r}", allow_module_level=True)

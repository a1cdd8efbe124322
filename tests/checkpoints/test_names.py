"""The stored names do not depend on what the fields are called in the code."""

import collections

from cgjax.checkpoints import names, storage
from cgjax.minimization.gate import Gate


def test_a_renamed_field_keeps_its_stored_name(monkeypatch):
    renamed = collections.namedtuple("Gate", "lowest_value")
    monkeypatch.setitem(names.STORED, renamed, names.STORED[Gate])
    stored = storage.by_name({"loop": Gate(1.0)})
    assert storage.by_name({"loop": renamed(1.0)}) == stored == {"loop-reference": 1.0}
    assert storage.fill({"loop": renamed(0.0)}, stored)["loop"].lowest_value == 1.0


def test_every_field_has_a_name():
    for kind, stored in names.STORED.items():
        assert len(set(stored.split())) == len(kind._fields), kind

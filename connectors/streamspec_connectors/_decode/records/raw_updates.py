"""Change events and matrix rows give their updates record by record, to be checked together."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamspec.contracts import Description, ReadOptions
from streamspec_connectors._decode.builder import build_batch
from streamspec_connectors._decode.column_names import ROLES
from streamspec_connectors._decode.columns import (
    Causes,
)
from streamspec_connectors._decode.decoded import Decoded
from streamspec_connectors._decode.messages import Messages
from streamspec_connectors._decode.records.values import ValueColumn
from streamspec_connectors._decode.roles import Roles
from streamspec_connectors._decode.times import Notation


@dataclass
class RawUpdates:
    """Collects updates from records one by one, before their values are checked."""

    roles: dict[str, list[Any]] = field(default_factory=lambda: {role: [] for role in ROLES})
    records: list[int] = field(default_factory=list)
    faults: Causes = field(default_factory=dict)
    clearings: list[tuple[int, float]] = field(default_factory=list)

    filtered: list[int] = field(default_factory=list)

    groups: list[bytes] = field(default_factory=list)
    """The value of --group-by for each update."""

    def add(self, record: int, *update: Any, group: bytes = b"") -> None:
        self.groups.append(group)
        for column, value in zip(self.roles.values(), update, strict=True):
            column.append(value)
        self.records.append(record)

    def delete_at_null_weights(self) -> None:
        """Make a null weight delete its edge, since rejecting the upsert would keep the old one."""
        if None in (weights := self.roles["weight"]):
            self.roles["weight"] = [0 if weight is None else weight for weight in weights]

    def checked(
        self,
        count: int,
        notation: Notation,
        options: ReadOptions,
        messages: Messages | None,
        description: Description,
    ) -> Decoded:
        """Convert the updates of `count` records. One bad value costs a record all its updates."""
        roles = Roles(
            tuple((role, (role,)) for role in ROLES), group=("group",) * bool(options.group_by)
        )
        columns = {role: ValueColumn(values) for role, values in self.roles.items()}
        columns["group"] = ValueColumn(self.groups)
        built = build_batch(
            roles, columns.__getitem__, len(self.records), notation, options, messages
        )
        batch, records = built.batch, np.array(self.records, np.int64)[built.records]
        for position, cause in built.faults:
            self.faults.setdefault(self.records[position], cause)
        if self.faults:
            good = ~np.isin(records, list(self.faults))
            batch, records = batch[good], records[good]
        faults, filtered = sorted(self.faults.items()), np.array(self.filtered, np.int64)
        described = description if len(faults) < count else None
        return Decoded(batch, records, faults, described, self.clearings, filtered)

"""The ledger: the repeat orders and the refunds that follow each click's first order."""

from dataclasses import dataclass, fields

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from convprob_spark.arrays import Floats, Integers, Mask

LEDGER = "ledger"
"""The event column. It lists the four numbers of each of a click's entries, and is null for most clicks."""
FIRST_ORDER, NO_ORDER = 0, -1


@dataclass(frozen=True)
class Ledger:
    """Each array has an item for each entry. The entries are in the order of their clicks."""

    click: Integers
    """The position of the entry's click in its batch or block."""
    delay: Floats
    """Microseconds from the click. A refund may be beyond the window."""
    amount: Floats
    """Negative for a refund. An order's is encoded as in ``events.columns.amounts``."""
    order: Floats
    """The order that the entry is, or that it refunds: ``FIRST_ORDER``, a higher number, or ``NO_ORDER``."""
    margin: Floats
    """The share of the amount that is profit, or NaN."""

    def __len__(self) -> int:
        return len(self.click)

    @property
    def is_refund(self) -> Mask:
        return self.amount < 0

    @classmethod
    def of(cls, events: pa.RecordBatch) -> "Ledger | None":
        """Return None if no click has an entry."""
        if LEDGER not in events.schema.names or events[LEDGER].null_count == events.num_rows:
            return None
        sizes = np.asarray(pc.list_value_length(events[LEDGER]).fill_null(0)) // 4
        numbers = events[LEDGER].flatten().to_numpy(zero_copy_only=False).reshape(-1, 4)
        return cls(np.repeat(np.arange(events.num_rows), sizes), *numbers.T.copy())

    def column(self, clicks: int) -> pa.Array:
        """Return the event column for a batch of this many clicks."""
        sizes, numbers = np.bincount(self.click, minlength=clicks), (self.delay, self.amount, self.order, self.margin)
        offsets = pa.array(np.append(0, 4 * np.cumsum(sizes)).astype(np.int32), mask=np.append(sizes == 0, False))
        return pa.ListArray.from_arrays(offsets, np.column_stack(numbers).astype(np.float64).ravel())

    def entries(self, chosen: Mask | Integers) -> "Ledger":
        return Ledger(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def of_clicks(self, is_kept: Mask) -> "Ledger":
        """Return the ledger of some clicks, which are numbered again."""
        kept = self.entries(is_kept[self.click])
        return Ledger((np.cumsum(is_kept) - 1)[kept.click], kept.delay, kept.amount, kept.order, kept.margin)

    @classmethod
    def empty(cls) -> "Ledger":
        return cls(np.zeros(0, np.int64), *np.zeros((4, 0)))

    @classmethod
    def joined(cls, *parts: "Ledger") -> "Ledger":
        """Merge the entries of several ledgers of the same clicks. Each click's entries keep their order."""
        whole = cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))
        return whole.entries(np.argsort(whole.click, kind="stable"))

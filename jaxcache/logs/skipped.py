"""The rows that are left out, and the limit on those that cannot be read."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxcache.errors import InputError
from jaxcache.logs.log import Skipped

MAX_BAD_SHARE = 0.05
ALWAYS_ALLOWED_BAD_ROWS = 2  # such as a row of units and a cut last line
# Rows skipped for these reasons are flaws. The others are sound rows that are no requests.
FLAWS = {
    "wrong number of fields": "Check --separator, and that fields which hold it are quoted.",
    "not in the format": "Check --format, or give a --pattern, which passes over other lines.",
    "not a JSON object": "Write one object a line.",
    "cut last record": "Copy the file again.",
    "no id": "Check --id-column.",
    "no region": "Check --region-column.",
    "unreadable time": "Give a --time-format, or set --time-column to another or to none.",
    "unreadable size": "Sizes are whole bytes. Check --size-column, --size-unit and --decimal.",
    "unreadable status": "If the column holds no HTTP statuses, give --where 'status=*'.",
    "unreadable count": "Counts are whole. Check --count-column and --decimal.",
}


class SkippedRows:
    """Accounts for the rows of one source that are left out."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.rows = 0
        self.by_reason: dict[str, Skipped] = {}
        self.examples: dict[str, str] = {}

    def drop(
        self, batch: pd.DataFrame, where: ArrayLike, reason: str, shown: pd.Series | None = None
    ) -> pd.DataFrame:
        """The batch without some rows. `shown` is the column from which to quote an example."""
        where = np.asarray(where, bool)
        if not where.any():
            return batch
        first = where.argmax()
        none_yet = Skipped(self.source, reason, 0, int(batch.index[first]))
        before = self.by_reason.get(reason, none_yet)
        self.by_reason[reason] = before._replace(rows=before.rows + int(where.sum()))
        if shown is not None:
            self.examples.setdefault(reason, f": {str(shown.iloc[first])[:60]!r}")
        return batch[~where]

    def check(self, share: float = MAX_BAD_SHARE) -> None:
        """Stop if too many rows are flawed, as the source is then read the wrong way."""
        flaws = [skipped for reason, skipped in self.by_reason.items() if reason in FLAWS]
        bad = sum(skipped.rows for skipped in flaws)
        if bad > max(ALWAYS_ALLOWED_BAD_ROWS, share * self.rows) or 2 * bad > self.rows:
            _, reason, _, line = max(flaws, key=lambda skipped: skipped.rows)
            raise InputError(
                f"{bad:,} of {self.rows:,} rows cannot be read, and the limit is "
                f"{MAX_BAD_SHARE:.0%}. The main cause is {reason!r}, first in line {line:,}"
                f"{self.examples.get(reason, '')}. {FLAWS[reason]}"
            )

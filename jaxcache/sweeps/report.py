"""What a sweep's folder holds for people to read."""

from pathlib import Path

import xarray as xr

from jaxcache.report.summary import as_csv, summarize
from jaxcache.store import storage
from jaxcache.sweeps import folder


def write_report(results: xr.Dataset, out: Path, plots: bool = True) -> None:
    """Write the plots and the summary, unless those of these results are there."""
    summary = out / folder.SUMMARY
    with folder.locked(out):
        is_stale = not summary.exists()
        if plots and (is_stale or not (out / folder.PLOTS).exists()):
            save_overview(results, out / folder.PLOTS)
        if is_stale:  # The summary comes last, so that a folder with one has its plots too.
            storage.write(summary, as_csv(summarize(results)))


def save_overview(results: xr.Dataset, place: Path) -> None:
    """Draw the plots. Only this needs matplotlib, which takes a while to import."""
    from jaxcache.report import overview

    overview.save_overview(results, place)

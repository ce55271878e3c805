"""Means of measures and of their differences, with 95% intervals.

An interval is taken over the experiments. On a log they all have the same requests, so a measure
there is a fact about that log, up to the policy's own random choices. A paired difference on a log
asks whether a lead would last, so its interval also covers the spread between blocks of time.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxcache.errors import InputError, unknown
from jaxcache.intervals import mean_and_ci95
from jaxcache.report import measures
from jaxcache.report.blocks import BLOCKS, block_samples
from jaxcache.spec import parser


class Interval(NamedTuple):
    mean: xr.DataArray
    half: xr.DataArray  # The half-width of its interval, or NaN if there is none.


class Reference(NamedTuple):
    """The policy that differences are taken from, in each scenario."""

    policy: xr.Variable  # An index into the policy axis.
    best_of: xr.Variable | int = 1  # How many policies it was chosen from.


def estimate(
    results: xr.Dataset, name: str, less: Reference | None = None, *, curve: bool = False
) -> Interval:
    """A measure's mean at the last checkpoint, or that of its paired difference from `less`.

    With `curve` it is taken at every checkpoint. A curve describes the very requests that were
    made, so its interval is over the experiments alone, on a log too.
    """
    if name == "difference":
        return estimate(results, "efficiency", less or best(results), curve=curve)
    runs = measures.measure(results, name) if curve else measures.final(results, name)
    best_of = 1 if less is None else less.best_of
    mean, half = with_interval(_less(runs, less), best_of=best_of)
    replayed = is_replayed(results)
    if curve or less is None or not replayed.any():
        return Interval(mean, half)

    formula = measures.formula(results, name)
    if formula is None:  # A user's variable cannot be split by time.
        return Interval(mean, half.where(~replayed))
    blocks = _less(_by_block(results, formula), less)
    over_time = with_interval(blocks, "block", best_of).half
    combined = (half.fillna(0) ** 2 + over_time.variable**2) ** 0.5
    return Interval(mean, half.where(~replayed, combined))


def with_interval(
    values: xr.DataArray, over: str = "experiment", best_of: xr.Variable | int = 1
) -> Interval:
    mean, half = xr.apply_ufunc(
        lambda samples, rivals: mean_and_ci95(samples, best_of=rivals),
        values,
        best_of,
        input_core_dims=[[over], []],
        output_core_dims=[[], []],
    )
    return Interval(mean, half)


def best(results: xr.Dataset, name: str = "efficiency", lowest: bool = False) -> Reference:
    """In each scenario the best learner, or the best of the others if no learner has run."""
    mean = with_interval(measures.final(results, name)).mean
    learners = mean.where(results.learner)
    rivals = learners.where(learners.count("policy") > 0, mean)
    merit = (-rivals if lowest else rivals).fillna(-np.inf)
    index = merit.argmax("policy")
    assert isinstance(index, xr.DataArray)
    return Reference(index.variable, rivals.count("policy").variable)


def named(results: xr.Dataset, policy: object) -> Reference:
    """The policy with this spec or label."""
    known = {
        str(name): index
        for names in (results.label, results.policy)
        for index, name in enumerate(names.values)
    }
    name = str(policy)
    if name not in known:
        with contextlib.suppress(InputError):  # Results write the defaults out.
            name = repr(parser.parse(name))
    if name not in known:
        raise unknown("policy", policy, known)
    return Reference(xr.Variable((), known[name]))


def is_replayed(results: xr.Dataset) -> xr.DataArray:
    """Where the requests are given, as a log's are."""
    return results.get("replayed", xr.DataArray(False)).reset_coords(drop=True)


def count_blocks(results: xr.Dataset) -> xr.DataArray:
    """How many blocks of time a difference's interval rests on: 0 where the demand is sampled."""
    blocks = _by_block(results, measures.MEASURES["efficiency"])
    return blocks.count("block").where(is_replayed(results), 0)


def as_rows(results: xr.Dataset, columns: dict[str, xr.DataArray]) -> pd.DataFrame:
    """A row for each cell of `columns`, with all that the results say of that cell."""
    last = results.isel(checkpoint=-1)
    table = xr.Dataset({name: values.variable for name, values in columns.items()})
    dims = [dim for dim in dict.fromkeys([*last.efficiency.dims, *table.dims]) if dim in table.dims]
    coords = {name: each.variable for name, each in last.coords.items() if {*each.dims} <= {*dims}}
    return table.assign_coords(coords).to_dataframe(dims).reset_index()


def _less(values: xr.DataArray, reference: Reference | None) -> xr.DataArray:
    if reference is None:
        return values
    difference = values.variable - values.variable.isel(policy=reference.policy)
    return values.copy(data=difference.data)


def _by_block(results: xr.Dataset, formula: measures.Formula) -> xr.DataArray:
    """The measure as each block of time would have it, averaged over the experiments."""
    totals = [formula.total(results), results.total_requests]
    if formula.per:
        totals.append(results[formula.per])
    return xr.apply_ufunc(
        _padded_samples,
        *(total.astype(float).mean("experiment") for total in totals),
        input_core_dims=[["checkpoint"]] * len(totals),
        output_core_dims=[["block"]],
        vectorize=True,
    )


def _padded_samples(
    total: np.ndarray, requests: np.ndarray, per: np.ndarray | None = None
) -> np.ndarray:
    samples = block_samples(total, requests, per)
    return np.pad(samples, (0, BLOCKS - len(samples)), constant_values=np.nan)

"""What `tune` returns, and its files."""

import csv
import dataclasses
import io
import os
import textwrap
from typing import Any, NamedTuple

import numpy as np

from jaxcache import checks
from jaxcache.errors import InputError
from jaxcache.intervals import mean_and_ci95
from jaxcache.policies.strategy import Strategy
from jaxcache.store import formats, policies, storage
from jaxcache.store.policies import TUNED
from jaxcache.tuning.metrics import SHARES, shown
from jaxcache.tuning.search import Visit


class Estimate(NamedTuple):
    """A mean and its 95% half-width, over experiments or, for a change on a log, blocks of time."""

    mean: float
    ci95: float

    @classmethod
    def of(cls, samples: np.ndarray) -> "Estimate":
        return cls(*map(float, mean_and_ci95(samples)))


class CurvePoint(NamedTuple):
    """The paired `change` in the metric when one parameter of the answer is set to `value`."""

    value: float
    change: float
    ci95: float


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Tuned:
    """A tuned policy, and the evidence for it.

    Attributes:
        policy: the answer. It is `start` if the search did not beat that.
        start: the best of the starts.
        metric: the name of what was improved.
        before: the metric of `start`, on requests that the search never saw.
        after: that of `policy`, on the same requests.
        change: after − before, with a paired interval. All three are None without a final score.
        warnings: reasons to doubt the answer.
        interrupted: whether Ctrl-C ended the search.
        runs: the simulated runs spent on all of this.
        setup: the arguments that `tune` was given, as text and numbers.
        curves: for each parameter, the metric along a line through the answer.
        history: where each start was at each step.
    """

    policy: Strategy
    start: Strategy
    metric: str
    before: Estimate | None = None
    after: Estimate | None = None
    change: Estimate | None = None
    warnings: list[str] = dataclasses.field(default_factory=list)
    interrupted: bool = False
    runs: int
    setup: dict[str, Any]
    curves: dict[str, list[CurvePoint]] = dataclasses.field(default_factory=dict)
    history: list[Visit]

    def plot(self) -> Any:
        """Draw the search's path under the metric's curves, or training's learning curve.

        Returns:
            A matplotlib figure.
        """
        from matplotlib import pyplot

        from jaxcache.tuning.plot import draw

        return draw(self, pyplot.figure(layout="constrained"))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write tuned.json, history.csv, and the plot as tuning.png and tuning.pdf.

        Args:
            folder: where to write. Another result there is moved to its set-aside/.
        """
        from matplotlib.figure import Figure

        from jaxcache.report import style
        from jaxcache.tuning.plot import draw

        folder = checks.path("folder", folder)
        folder.mkdir(parents=True, exist_ok=True)
        content = formats.encode(_plain(vars(self)))
        if (folder / TUNED).exists() and (folder / TUNED).read_bytes() != content:
            for name in (TUNED, "history.csv", "tuning.png", "tuning.pdf"):
                storage.set_aside(folder / name, folder)
        storage.write(folder / TUNED, content)
        text = io.StringIO()
        table = csv.writer(text, lineterminator="\n")
        table.writerow(["start", "step", "phase", self.metric, *self.setup["parameters"]])
        table.writerows([*visit[:-1], *visit.parameters.values()] for visit in self.history)
        storage.write(folder / "history.csv", text.getvalue())
        style.save(draw(self, Figure(layout="constrained")), folder / "tuning")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Tuned":
        """Open what `save` wrote, in any release. Define or import a policy of your own first.

        Args:
            path: a tuned.json, or its folder.

        Raises:
            InputError: if the file is damaged, or is no result of tuning.
        """
        path = checks.path("path", path)
        file = path / TUNED if path.is_dir() else path
        stored = formats.read(file, "tuned")
        try:
            fields = {field.name: stored[field.name] for field in dataclasses.fields(cls)}
            for name in ("policy", "start"):
                fields[name] = policies.from_json(stored[name])
            for name in ("before", "after", "change"):
                fields[name] = stored[name] and Estimate(**stored[name])
            for name, curve in stored["curves"].items():
                fields["curves"][name] = [CurvePoint(**point) for point in curve]
            fields["history"] = [Visit(**visit) for visit in stored["history"]]
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{file} is no result of tuning ({error!r}). Give the {TUNED} that it wrote."
            ) from None
        return cls(**fields)

    def __repr__(self) -> str:
        def text(estimate: Estimate, sign: str = "") -> str:
            mean = shown(self.metric, estimate.mean, sign)
            if np.isnan(estimate.ci95):
                return mean
            return f"{mean} ± {shown(self.metric, estimate.ci95).rstrip('%')}"

        names = [repr(self.start), repr(self.policy)]
        names = [textwrap.shorten(name, 200, placeholder=" ...)") for name in names]
        width = max(map(len, names))
        lines = [f"start   {names[0]:{width}}", f"tuned   {names[1]:{width}}"]
        if self.before and self.after and self.change:
            lines[0] += f"  {self.metric} {text(self.before)}"
            lines[1] += f"  {self.metric} {text(self.after)}"
            unit = " points" if self.metric in SHARES else ""
            kind = "paired" if np.isnan(self.change.ci95) else "paired, 95%"
            lines.append(f"change  {text(self.change, '+').replace('%', '')}{unit} ({kind})")
            if self.setup.get("scored_on"):
                lines.append("scored  on other requests or scenarios than those of the search")
        lines.append(f"cost    {self.runs:,} runs")
        if left_out := ", ".join(self.setup.get("left_out", ())):
            fix = "To tune any, name it in include (--include), or say all."
            lines.append(f"Not tuned: {left_out}. {fix}")
        return "\n".join(map(str.rstrip, lines))


def _plain(value: Any) -> Any:
    """`value` as JSON holds it."""
    if hasattr(value, "_asdict"):
        return value._asdict()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    return policies.to_json(value) if isinstance(value, Strategy) else value

import pytest

from jaxcache.sweeps.runner import Runner


@pytest.fixture
def runs(monkeypatch):
    """The number of runs in each chunk that has been computed."""
    counts = []
    compute = Runner.compute

    def counted(self, done, todo):
        for chunk, digest in compute(self, done, todo):
            counts.append(chunk.values["efficiency"].size)
            yield chunk, digest

    monkeypatch.setattr(Runner, "compute", counted)
    return counts


@pytest.fixture
def drawn(monkeypatch):
    """The folders that would have had plots. Drawing takes longer than the tests' sweeps."""
    places = []

    def pretend(results, place):
        place.mkdir(exist_ok=True)
        places.append(place)

    monkeypatch.setattr("jaxcache.sweeps.report.save_overview", pretend)
    return places

from jaxvol.engine import run


def lanes_estimated(monkeypatch, kind):
    """A list that gains the number of lanes whenever a first stage of this kind is estimated."""
    counts, estimate = [], run.estimate

    def counting(job, *arguments, **options):
        if isinstance(job.model, kind):
            counts.append(len(job.lanes))
        return estimate(job, *arguments, **options)

    monkeypatch.setattr(run, "estimate", counting)
    return counts

from jaxvol.engine.growth import Rules, with_rows


def extended(data, returns, allow_gaps=True, **others):
    return with_rows(data, {"returns": returns, **others}, Rules("fit", allow_gaps=allow_gaps)).data

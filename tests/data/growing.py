from jaxvol.engine.growth import Rules, with_rows


def extended(data, returns, **others):
    return with_rows(data, {"returns": returns, **others}, Rules("fit", allow_gaps=True)).data

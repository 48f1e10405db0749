from jaxvol.engine.growth import with_rows


def extended(data, returns, **others):
    return with_rows(data, {"returns": returns, **others}, False, "fit").data

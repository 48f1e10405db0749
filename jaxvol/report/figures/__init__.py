"""The plots that belong to no family. `jv.plots` gathers them with the others."""

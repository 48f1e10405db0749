"""From a panel to windows, lanes and blocks, and from those to devices or a cluster."""

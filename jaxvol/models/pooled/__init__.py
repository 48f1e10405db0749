"""Any variance model, with some of its parameters shared by all the assets."""

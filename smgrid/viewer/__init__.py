"""The local web page: a map to click on, and the series of the place."""

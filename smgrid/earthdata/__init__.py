"""NASA Earthdata: its catalogue, its login, and fetching its files."""

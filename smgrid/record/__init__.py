"""From a place and a period to a filled record, in a folder that can be kept current."""

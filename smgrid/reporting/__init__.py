"""The HTML report and the printed summaries."""

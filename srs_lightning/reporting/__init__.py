"""Tables, plots and the HTML report, made from a run's files alone. Nothing here imports torch."""

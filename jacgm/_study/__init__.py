"""The experiments of Florea and Vorobyov, behind `python -m jacgm study`."""

"""Long statistical studies behind the manual's figures. Run each from the project's folder, with `python -m`."""

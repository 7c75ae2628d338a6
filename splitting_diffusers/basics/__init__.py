"""What every other part uses: checks of arguments, warnings, files, fingerprints, and calling users' functions."""

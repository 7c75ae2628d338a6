"""What every other part uses: checks, warnings, files, fingerprints, printing, and calling users' functions."""

"""What every room uses: errors, files, waiting, progress and the daemon's health."""

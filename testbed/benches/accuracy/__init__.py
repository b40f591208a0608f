"""Error rates of the recovery algorithms and the schemes, by simulation."""

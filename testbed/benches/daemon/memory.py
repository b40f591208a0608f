"""Another process's memory."""

import os
import subprocess
from pathlib import Path


def resident_mb(pid: int) -> float:
    statm = Path(f"/proc/{pid}/statm")
    if statm.exists():
        size = int(statm.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    else:
        size = 1024 * int(subprocess.check_output(["ps", "-o", "rss=", "-p", str(pid)]))
    return round(size / 1e6, 1)

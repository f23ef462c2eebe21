"""What kcw.x prints and writes, in Quantum ESPRESSO 7.2 to 7.5."""

from dataclasses import dataclass
from pathlib import Path

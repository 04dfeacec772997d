"""Install the requirements in setup.cfg that this interpreter lacks, or has in another version.

Usage: requirements.py SETUP_CFG [EXTRA ...]
"""

import configparser
import importlib.metadata
import subprocess
import sys

# Firedrake needs it too.
from packaging.requirements import Requirement


def is_met(line: str) -> bool:
    requirement = Requirement(line)
    try:
        version = importlib.metadata.version(requirement.name)
    except importlib.metadata.PackageNotFoundError:
        return False
    return requirement.specifier.contains(version, prereleases=True)


def main(setup_cfg: str, *extras: str) -> int:
    config = configparser.ConfigParser()
    config.read(setup_cfg)
    lists = [config["options"]["install_requires"]]
    lists += [config["options.extras_require"][extra] for extra in extras]
    missing = [line for lines in lists for line in lines.splitlines() if line and not is_met(line)]
    if not missing:
        return 0
    print(f"Installing into {sys.prefix} (under a minute): {' '.join(missing)}", file=sys.stderr)
    return subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *missing])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))

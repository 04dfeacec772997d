"""Install the requirements in setup.cfg that this interpreter lacks.

Usage: requirements.py SETUP_CFG [EXTRA ...]
"""

import configparser
import importlib.metadata
import re
import subprocess
import sys


def is_installed(requirement: str) -> bool:
    try:
        importlib.metadata.version(re.split(r"[^\w.-]", requirement)[0])
    except importlib.metadata.PackageNotFoundError:
        return False
    return True


def main(setup_cfg: str, *extras: str) -> int:
    config = configparser.ConfigParser()
    config.read(setup_cfg)
    lists = [config["options"]["install_requires"]]
    lists += [config["options.extras_require"][extra] for extra in extras]
    missing = [name for names in lists for name in names.split() if not is_installed(name)]
    if not missing:
        return 0
    print(f"Installing into {sys.prefix} (under a minute): {' '.join(missing)}", file=sys.stderr)
    return subprocess.call([sys.executable, "-m", "pip", "install", "--quiet", *missing])


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))

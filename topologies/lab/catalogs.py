"""Offer a user's VNFs beside the shipped ones, though the launcher reads one catalog."""

import configparser
from collections.abc import Sequence
from pathlib import Path

from topologies.lab.errors import LabError

BUILT_IN = Path(__file__).parents[1] / "vnf" / "catalog"


def link_catalogs(links: Path, shipped: Sequence[str], catalog: Path) -> list[str]:
    """Make `links`/VNF lead to the catalog that has that VNF, the user's first. Returns the VNFs' names."""
    folder = (catalog.parent if catalog.name == "catalog.ini" else catalog).resolve()
    entries = configparser.ConfigParser()
    entries.read(folder / "catalog.ini")
    own = entries.sections()
    if not own:
        raise LabError(f"{folder} has no catalog.ini that names a VNF")
    folders = dict.fromkeys(shipped, BUILT_IN) | dict.fromkeys(own, folder)
    links.mkdir()
    for vnf, target in folders.items():
        (links / vnf).symlink_to(target)
    return list(folders)

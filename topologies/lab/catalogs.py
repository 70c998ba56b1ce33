"""Offer a user's VNFs beside the shipped ones, though the launcher reads one catalog."""

from collections.abc import Sequence
from pathlib import Path

from topologies.lab.errors import LabError
from topologies.vnf.entries import BUILT_IN, look_up, names_in
from topologies.vnf.system import LaunchError


def link_catalogs(links: Path, shipped: Sequence[str], catalog: Path) -> list[str]:
    """Make `links`/VNF lead to the catalog that has that VNF, the user's first. Returns the VNFs' names."""
    folder = (catalog.parent if catalog.name == "catalog.ini" else catalog).resolve()
    try:
        own = {vnf: look_up(vnf, folder) for vnf in names_in(folder)}
    except LaunchError as error:
        raise LabError(str(error)) from error
    if not own:
        raise LabError(f"{folder / 'catalog.ini'} names no VNF")
    folders = dict.fromkeys(shipped, BUILT_IN) | dict.fromkeys(own, folder)
    links.mkdir()
    for vnf, target in folders.items():
        (links / vnf).symlink_to(target)
    return list(folders)

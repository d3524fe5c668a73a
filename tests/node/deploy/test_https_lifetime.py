"""Phones accept the pages' certificate, and the links do not lapse with it."""

from datetime import timedelta

import pytest
from cryptography import x509
from fleet import depot, until

from peerwatt.node.deploy import authority


def life(path):
    certificate = x509.load_pem_x509_certificate(path.read_bytes())
    return (certificate.not_valid_after_utc - certificate.not_valid_before_utc).days


def test_it_is_short_lived_warned_of_and_renewed(fleet, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(authority, "HTTPS_LIFE", timedelta(days=59))
        fleet.deploy(depot(), https=True)
    fleet.start("ann")
    (problem,) = until(lambda: fleet.status("ann")["problems"])
    assert problem["source"] == "HTTPS" and "run deploy again" in problem["problem"]

    fleet.stop()
    links = (fleet.out / "ann" / "node.pem").read_bytes()
    assert "ann" in fleet.deploy(depot()).restart
    assert 800 < life(fleet.out / "ann" / "https.pem") <= 825
    assert 3650 <= life(fleet.out / "ann" / "node.pem") < life(fleet.out / "ann" / "ca.pem")
    assert (fleet.out / "ann" / "node.pem").read_bytes() == links
    fleet.start("ann")
    assert fleet.status("ann")["problems"] == []


def test_the_links_certificate_is_warned_of_too(fleet, monkeypatch):
    monkeypatch.setattr(authority, "NODE_LIFE", timedelta(days=59))
    fleet.deploy(depot())
    fleet.start("ann")
    (problem,) = until(lambda: fleet.status("ann")["problems"])
    assert problem["source"] == "links" and "run deploy again" in problem["problem"]


@pytest.mark.parametrize(("days", "renewed"), [(364, True), (366, False)])
def test_the_links_certificate_is_renewed_in_its_last_year(days, renewed, fleet, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(authority, "NODE_LIFE", timedelta(days=days))
        fleet.deploy(depot())
    assert ("ann" in fleet.deploy(depot()).restart) == renewed
    assert (life(fleet.out / "ann" / "node.pem") >= 3650) == renewed

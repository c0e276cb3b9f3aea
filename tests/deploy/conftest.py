import pytest

from support import examples, images


@pytest.fixture(scope="session")
def image(tmp_path_factory):
    """The image of this checkout."""
    images.base_image()
    with images.built_image(images.fresh_clone(tmp_path_factory.mktemp("clone"))) as name:
        yield name


@pytest.fixture
def lossy_certificate(tmp_path):
    examples.certificate("chain3", sets=1, links="lossy").save(tmp_path / "lossy.json")
    return tmp_path / "lossy.json"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """Where a Docker engine answers, a test that needs one may not skip."""
    report = yield
    if report.skipped and "image" in item.fixturenames and images.succeeds("docker", "info"):
        report.outcome = "failed"
        report.longrepr = f"a Docker engine answers, so this test must run. {report.longrepr[2]}"
    return report

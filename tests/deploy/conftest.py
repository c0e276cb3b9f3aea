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

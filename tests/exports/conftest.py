import pytest

from tests.browsers import BROWSERS, Page


@pytest.fixture(scope="module", params=BROWSERS)
def page(request, tmp_path_factory):
    opened = Page(request.param, tmp_path_factory.mktemp("downloads"))
    yield opened
    opened.driver.quit()

import pytest

import mvjax as mv


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    def read(content, name="data.csv", **options):
        path = tmp_path_factory.mktemp("table") / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return mv.read_table(path, **options)

    return read

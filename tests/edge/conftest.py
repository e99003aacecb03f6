from contextlib import ExitStack
from types import SimpleNamespace

import httpx
import pytest

from simulator.rig.edge import Edge
from tests.support.origins import B, OriginServer, segment_name


@pytest.fixture(scope="module", params=["folder", "server"])
def edge(request, service, tmp_path_factory):
    """`tracer edge` in front of each kind of origin."""
    directory = tmp_path_factory.mktemp("edge")
    root = directory / "my origin"
    root.mkdir()
    with ExitStack() as stack:
        server = stack.enter_context(OriginServer(directory)) if request.param == "server" else None
        if server:
            root = root.rename(directory / "live")
        running = stack.enter_context(
            Edge(directory / "the edge", f"{server.url}/live/" if server else root, service[0])
        )
        yield SimpleNamespace(url=running.url, log=running.log, root=root, server=server)


class Viewer:
    def __init__(self, live, http, folder):
        self.live, self.http, self.folder, self.token = live, http, folder, None

    async def sign_in(self, user="alice", **options):
        self.token = (await self.live.api.token(self.live.event, user, **options))["token"]

    def get(self, file, **options):
        return self.http.get(f"/{self.token}/{self.live.event}/{file}", **options)

    async def symbols(self, segments, name=segment_name):
        """Each segment's symbol, or the status if it was refused."""
        replies = [await self.get(name(segment)) for segment in segments]
        return [int(each.content == B) if each.is_success else each.status_code for each in replies]

    def pattern(self, segments, user="alice"):
        return self.live.api.pattern(self.live.event, user, segments[0], len(segments))


@pytest.fixture
async def viewer(live, edge, request):
    await live.create(**getattr(request, "param", {}))
    async with httpx.AsyncClient(base_url=edge.url) as http:
        viewer = Viewer(live, http, edge.root / live.event)
        await viewer.sign_in()
        yield viewer

"""Pirates at the edge, and the detector that watches what they put out."""

import asyncio
import re
from pathlib import Path
from random import Random

import httpx

from simulator.video import ffmpeg, restream
from simulator.video.names import MANIFEST, segment_name
from simulator.video.sessions import Session
from tracer_service.client.detector import Detector

_MOST_PER_ROUND = 25
_ROUND_SECONDS = 1.0


class VideoPirates:
    def __init__(self, sessions: list[Session], attack: str, seed: int, scratch: Path) -> None:
        self.active = list(sessions)
        # Each account that the edge answered with 403, and the first segment it did not get.
        self.refused: dict[str, int] = {}
        self.segments_read = 0
        self._attack, self._random, self._scratch = attack, Random(seed), scratch
        self._next = 0

    async def restream(self, detector: Detector, feed: str) -> None:
        """Until the edge refuses every account."""
        async with httpx.AsyncClient(timeout=10, trust_env=False) as http:
            while self.active:
                pause = asyncio.create_task(asyncio.sleep(_ROUND_SECONDS))
                segments = await self._new_segments(http)
                fetched = [await self._copies(http, session, segments) for session in list(self.active)]
                if streams := [copies for copies in fetched if copies]:
                    by_segment = list(zip(*streams, strict=True))
                    video = await asyncio.to_thread(
                        restream.pirate_copy, by_segment, self._attack, self._random, self._scratch
                    )
                    detections = await asyncio.to_thread(list, ffmpeg.read_mark(video))
                    await detector.publish(feed, detections)
                    self.segments_read += len(detections)
                await pause

    async def _new_segments(self, http: httpx.AsyncClient) -> list[int]:
        manifest = await self._get(http, self.active[0], MANIFEST, self._next)
        listed = map(int, re.findall(rb"segment-(\d+)\.ts", manifest or b""))
        # Pirates who have fallen behind skip ahead, as their own viewers would want.
        segments = [segment for segment in listed if segment >= self._next][-_MOST_PER_ROUND:]
        self._next = segments[-1] + 1 if segments else self._next
        return segments

    async def _copies(self, http: httpx.AsyncClient, session: Session, segments: list[int]) -> list[bytes]:
        copies = []
        for segment in segments:
            if (copy := await self._get(http, session, segment_name(segment), segment)) is None:
                return []
            copies.append(copy)
        return copies

    async def _get(self, http: httpx.AsyncClient, session: Session, file: str, segment: int) -> bytes | None:
        reply = await http.get(await session.url(file))
        if reply.status_code == 403:
            self.active.remove(session)
            self.refused[session.user] = segment
            return None
        if not reply.is_success:
            raise ConnectionError(f"the edge answered {reply.status_code} for {file}")
        return reply.content

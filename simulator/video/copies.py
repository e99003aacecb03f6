"""What pirates do to a picture, as arguments for a stock ffmpeg."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Treatment:
    filters: str
    bitrate: str = "500k"

    @property
    def encoding(self) -> list[str]:
        return ["-c:v", "libx264", "-preset", "veryfast", "-b:v", self.bitrate, "-pix_fmt", "yuv420p"]


_360P = "scale=-2:360"
# A detailed, scrolling strip that imitates a news ticker.
_TICKER = "split[main][strip];[strip]scale=48:6,noise=alls=100,scale=640:36:flags=neighbor,scroll=h=0.004[text]"
_LOGO = "drawbox=x=iw*0.78:y=ih*0.05:w=iw*0.18:h=ih*0.16:t=fill:c=red,drawbox=x=iw*0.8:y=ih*0.08:w=60:h=30:c=white"
_FILMED = "pad=iw*1.16:ih*1.16:-1:-1:0x202020,perspective=W*0.03:H*0.01:W*0.99:H*0.04:0:H*0.96:W*0.96:H"

TREATMENTS = {
    "360p at 500 kbit/s": Treatment(_360P),
    "Scaled to 720p, at 600 kbit/s": Treatment("scale=1280:720", "600k"),
    "240p at 200 kbit/s": Treatment("scale=-2:240", "200k"),
    "Strong denoising": Treatment(f"hqdn3d=8:6:12:9,{_360P}"),
    "Mirrored, in a frame, at 15 frames a second": Treatment(
        "hflip,scale=480:-2,pad=640:max(360\\,ih):120:(oh-ih)/3:0x305080,fps=15"
    ),
    "Filmed: perspective, blur, gamma and noise": Treatment(
        f"{_360P},{_FILMED},gblur=sigma=0.8,eq=gamma=1.3,noise=alls=6:allf=t,{_360P}"
    ),
    "14% crop, logo, ticker, colour change, 30 frames a second": Treatment(
        "crop=iw*0.86:ih*0.86:iw*0.09:ih*0.04,scale=640:360,eq=contrast=1.1:brightness=0.04:saturation=1.3,hue=h=12,"
        f"fps=30,{_LOGO},{_TICKER};[main][text]overlay=0:H-44"
    ),
    "Stretched to 4:3, with a clock 1% fast": Treatment("scale=480:360,setsar=1,setpts=PTS/1.01,fps=25"),
}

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


def _warped(corners: str) -> str:
    """Move the four corners in every frame. `T` stands for the time, at 25 frames a second."""
    return f"perspective={corners.replace('T', '(in/25)')}:eval=frame"


_SWAY_X, _SWAY_Y = "W*(0.025*sin(1.1*T)+0.004*sin(47*T))", "H*(0.03*cos(0.8*T)+0.005*sin(59*T))"
_BY_HAND = "pad=iw*1.16:ih*1.16:-1:-1:0x202020," + _warped(
    f"W*0.03+{_SWAY_X}:H*(0.01+0.02*sin(0.9*T))+{_SWAY_Y}:W*0.99+{_SWAY_X}:H*(0.04-0.02*sin(0.9*T))+{_SWAY_Y}:"
    f"W*0.015*sin(1.7*T)+{_SWAY_X}:H*0.96+{_SWAY_Y}:W*0.96+{_SWAY_X}:H*(1+0.015*cos(1.3*T))+{_SWAY_Y}"
)
_ZOOM = "0.04*(1+sin(0.8*T))"
_ZOOMING = _warped(f"W*{_ZOOM}:H*{_ZOOM}:W-W*{_ZOOM}:H*{_ZOOM}:W*{_ZOOM}:H-H*{_ZOOM}:W-W*{_ZOOM}:H-H*{_ZOOM}")
# The maps are small and enlarged, because `geq` is slow.
_RIPPLE = (
    "split[picture][map];[map]scale=80:46,split[x][y];"
    "[x]geq=128+3*sin(Y/4+3*T):128:128,scale=640:360[across];[y]geq=128+2*sin(X/5+2*T):128:128,scale=640:360[down];"
    "[picture][across][down]displace"
)
_OTHER_TILES = "testsrc2=s=640x360:r=25,split[b][x];[x]hflip,negate[c];smptehdbars=s=640x360:r=25[d]"
_WIDE = "scale=640:360"

# Copies whose picture changes its place, size, angle or shape, or that hide it among other pictures.
MOVING = {
    name: Treatment(filters, "800k")
    for name, filters in {
        "A crop that drifts": f"crop=iw*0.9:ih*0.9:iw*0.05*(1+sin(t)):ih*0.05*(1+cos(1.3*t)),{_WIDE}",
        "Filmed from the hand": f"{_WIDE},{_BY_HAND},gblur=sigma=0.8,eq=gamma=1.3,noise=alls=6:allf=t,{_WIDE}",
        "An inset on a busy background": (
            "scale=448:252[p];testsrc2=s=1280x720:r=25[b];[b][p]overlay=790:40:shortest=1"
        ),
        "One tile of four": f"{_WIDE},setsar=1[a];{_OTHER_TILES};[b][c][a][d]xstack=4:0_0|w0_0|0_h0|w0_h0:shortest=1",
        "A crop that jumps in every frame": f"crop=iw-16:ih-16:16*random(0):16*random(0),{_WIDE}",
        "Barrel distortion, with a zoom": f"{_WIDE},lenscorrection=k1=0.12:k2=0.02:i=bilinear,{_ZOOMING}",
        "Pincushion distortion": f"{_WIDE},lenscorrection=k1=-0.1:i=bilinear",
        "A rocking picture": f"{_WIDE},rotate=0.035*sin(2*t)",
        "A rippling picture": f"{_WIDE},{_RIPPLE}",
        "Blended frames": f"{_WIDE},tmix=3",
        "A wobbling clock": f"{_WIDE},setpts=PTS+0.15*sin(1.5*T)/TB,fps=25",
        "An upright crop": "crop=ih*9/16:ih,scale=360:640",
        "Grain": f"{_WIDE},noise=alls=18:allf=t",
    }.items()
}

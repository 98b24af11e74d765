"""Serves a Matroska file of H.264 and A-law at /film with GStreamer's RTSP server, behind Digest authentication.

Usage: rtsp_server.py FILE USER PASSWORD
"""

import sys

import gi

gi.require_version("Gst", "1.0")
gi.require_version("GstRtsp", "1.0")
gi.require_version("GstRtspServer", "1.0")
from gi.repository import GLib, Gst, GstRtsp, GstRtspServer  # noqa: E402

film, user, password = sys.argv[1:]
Gst.init(None)

factory = GstRtspServer.RTSPMediaFactory()
# The parameter sets go only in the SDP, as with many cameras.
factory.set_launch(
    f'( filesrc location="{film}" ! matroskademux name=film'
    " film.video_0 ! queue ! rtph264pay name=pay0 pt=96"
    " film.audio_0 ! queue ! rtppcmapay name=pay1 )"
)
permissions = GstRtspServer.RTSPPermissions()
for permission in ("media.factory.access", "media.factory.construct"):
    permissions.add_permission_for_role(user, permission, True)
factory.set_permissions(permissions)

token = GstRtspServer.RTSPToken()
token.set_string("media.factory.role", user)
auth = GstRtspServer.RTSPAuth()
auth.set_supported_methods(GstRtsp.RTSPAuthMethod.DIGEST)
auth.add_digest(user, password, token)

server = GstRtspServer.RTSPServer()
# Its UDP leaves from this address, whichever it listens on.
server.props.address, server.props.service = "127.0.0.1", "0"
server.set_auth(auth)
server.get_mount_points().add_factory("/film", factory)
if not server.attach(None):
    sys.exit("cannot listen")
print(f"127.0.0.1:{server.get_bound_port()} is serving", flush=True)
GLib.MainLoop().run()

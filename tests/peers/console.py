"""The console in real browsers. scripts/test-console runs it."""
import base64
import json
import math
import os
import pathlib
import re
import shutil
import signal
import struct
import subprocess
import sys
import tempfile
import time
import wave

from playwright.sync_api import expect, sync_playwright

ROOT = pathlib.Path(__file__).resolve().parents[2]
BINARY = os.environ.get("TALKBURST", str(ROOT / "target/debug/talkburst"))
SHOTS = ROOT / "target/screenshots"
MICROPHONE, FILE = (500, 900), (1400, 1900)
MARKUP = '<img src=x onerror="document.title=1"><b>Zoë & co'
PICTURE = base64.b64decode(
    "iVBORw0KGgoAAAANSUhEUgAAAAEAAAABCAYAAAAfFcSJAAAADUlEQVR42mNk+M9QDwADhgGAWjR9awAAAABJRU5ErkJggg==")
# Notes the loudest pitch of what the page plays, every 40 ms.
EAR = """() => {
  const context = new AudioContext(), analyser = new AnalyserNode(context, {fftSize: 2048, smoothingTimeConstant: 0});
  context.createMediaStreamSource(document.getElementById("speaker").srcObject).connect(analyser);
  const levels = new Float32Array(1024);
  window.heard = [];
  clearInterval(window.ear);
  window.ear = setInterval(() => {
    analyser.getFloatFrequencyData(levels);
    const loudest = Math.max(...levels);
    if (loudest > -70) heard.push(levels.indexOf(loudest) * context.sampleRate / 2048);
  }, 40);
}"""
# A notice is gone by the time that a test fails.
NOTICES = """setInterval(() => {
  const text = document.querySelector(".notices")?.innerText;
  if (text && text !== window.noticed) console.log("notice:", window.noticed = text);
}, 200)"""
expect.set_options(timeout=30_000)


def write_tune(path, pitches, seconds):
    """Two pitches in turn. A browser would take a steady one for noise."""
    with wave.open(str(path), "wb") as file:
        file.setparams((1, 2, 16000, 0, "NONE", ""))
        for index in range(16000 * seconds):
            level = 12000 * math.sin(math.pi * (index % 4000) / 4000)
            sample = level * math.sin(2 * math.pi * pitches[index // 4000 % 2] * index / 16000)
            file.writeframesraw(struct.pack("<h", int(sample)))


def eventually(what, holds):
    deadline = time.monotonic() + 40
    while not holds():
        assert time.monotonic() < deadline, f"it never happened that {what}"
        time.sleep(0.1)


def hears(page, pitches):
    def holds():
        heard = page.evaluate("heard")
        return all(sum(abs(pitch - found) < 40 for found in heard) >= 3 for pitch in pitches)
    eventually(f"it heard {pitches}", holds)


def falls_silent(page):
    """A browser plays on for a moment after the last packet."""
    def holds():
        page.evaluate(EAR)
        time.sleep(0.7)
        return page.evaluate("heard") == []
    eventually("it fell silent", holds)


def strength(path, pitch):
    """The share of a file's energy that is at a pitch."""
    raw = subprocess.check_output(["ffmpeg", "-v", "error", "-i", path, "-ac", "1", "-ar", "8000", "-f", "f32le", "-"])
    samples, found = struct.unpack(f"<{len(raw) // 4}f", raw), 0
    for start in range(0, len(samples) - 160, 160):
        turns = [complex(math.cos(angle := 2 * math.pi * pitch * n / 8000), math.sin(angle)) for n in range(160)]
        found += abs(sum(sample * turn for sample, turn in zip(samples[start:start + 160], turns))) ** 2 / 80
    return found / sum(sample * sample for sample in samples)


class Site:
    """`talkburst up`, its commands, and pages."""

    def __init__(self, browser, folder):
        self.browser, self.folder, self.children, self.pages, self.errors = browser, folder, [], [], []
        self.environment, self.notices = {}, []

    def up(self, *flags):
        self.server = self.start("up", *flags)
        line = next(line for line in self.server.stdout if "Console" in line)
        self.url = line.split()[1]

    def start(self, *words):
        child = subprocess.Popen([BINARY, *words], cwd=self.folder, env=self.environment, stdout=subprocess.PIPE,
                                 text=True)
        self.children.append(child)
        return child

    def cli(self, words):
        child = self.start(*words.split())
        printed = child.communicate(timeout=60)[0]
        assert child.returncode == 0, words
        return printed

    def session(self, name):
        return json.loads(self.cli(f"session show {name} --json"))

    def page(self, nick=None, **options):
        page = self.browser.new_context(ignore_https_errors=True, **options).new_page()
        page.on("pageerror", lambda error: self.errors.append(error.stack))
        page.on("console", lambda line: "Content Security" in line.text and self.errors.append(line.text))
        page.on("dialog", lambda dialog: dialog.accept())
        page.on("console", lambda line: line.text.startswith("notice") and self.notices.append(line.text))
        page.add_init_script(NOTICES)
        if nick:
            page.add_init_script(f"sessionStorage.setItem('nick', {json.dumps(nick)})")
        page.goto(self.url)
        self.pages.append(page)
        return page

    def close(self):
        for page in self.pages:
            page.context.close()
        for child in self.children:
            child.kill()
            child.wait()


def ready(page):
    expect(page.locator(".key")).to_be_enabled()
    eventually("its voice was connected", lambda: page.evaluate("import('/voice.js').then(it => it.voice.state)")
               == "connected")
    page.evaluate(EAR)
    return page


def join(page, group):
    page.get_by_label(f"Join {group}", exact=True).click()
    expect(page.locator(".handset h1")).to_have_text(group)
    return page


def says(page, words):
    expect(page.locator(".key")).to_contain_text(words)


def view(page, name):
    page.get_by_role("link", name=name, exact=True).click()


def test_two_pages_talk_queue_and_hear_the_command_line(site):
    site.up()
    ann, bob = ready(site.page(MARKUP)), ready(site.page("Bob"))
    ann.keyboard.down("Space")
    says(ann, "Speak now")
    hears(bob, MICROPHONE)
    expect(bob.locator(".talker")).to_have_text(f"{MARKUP} is talking")
    assert bob.locator("main img, main b b").count() == 0 and bob.title() == "Talkburst"
    assert ann.evaluate("heard") == []

    bob.locator(".key").hover()
    bob.mouse.down()
    says(bob, "Number 1 in the queue")
    ann.keyboard.up("Space")
    says(bob, "Speak now")
    hears(ann, MICROPHONE)
    bob.evaluate("dispatchEvent(new Event('blur'))")
    expect(ann.locator(".talker")).to_have_text("Quiet")
    bob.mouse.up()
    bob.locator(".key").focus()
    bob.keyboard.down("Enter")
    says(bob, "Speak now")
    bob.keyboard.press("Tab")
    bob.keyboard.up("Enter")
    expect(bob.locator(".key")).to_contain_text("Hold to talk", timeout=15_000)
    bob.locator(".key").focus()
    expect(ann.locator(".talker")).to_have_text("Quiet")
    falls_silent(ann)

    write_tune(site.folder / "file.wav", FILE, 3)
    site.cli("talk Lobby --user sip:cy@example.com file.wav")
    hears(ann, FILE)
    listener = site.start(*"listen Lobby --user sip:di@example.com --out heard --count 1".split())
    eventually("it had joined", lambda: site.session("Lobby")["participant_count"] == 3)
    bob.evaluate(EAR)
    ann.keyboard.down("Space")
    hears(bob, MICROPHONE)
    time.sleep(1)
    ann.keyboard.up("Space")
    assert listener.wait(30) == 0
    (heard,) = (site.folder / "heard").iterdir()
    shares = [strength(heard, pitch) for pitch in MICROPHONE]
    assert heard.suffix == ".opus" and min(shares) > 0.03 and sum(shares) > 0.5, shares


def test_groups_of_other_codecs_the_lock_an_emergency_and_a_restart(site):
    (site.folder / "groups.toml").write_text("".join(
        f'[[group]]\nname = "{name}"\ncodec = "{codec}"\nopen = true\ntimers = {{ t2 = "{limit}" }}\n'
        for name, codec, limit in [("Gate", "pcmu", "6s"), ("Crew", "opus", "60s"), ("Old", "amr", "30s")]))
    site.up("--directory", "groups.toml")
    ann, bob = site.page("Ann"), site.page("Bob")
    expect(join(ann, "Old").locator(".handset .problem")).to_contain_text("A browser cannot play this group")
    ready(join(ann, "Gate")).keyboard.down("Space")
    says(ann, "Denied")
    ann.keyboard.up("Space")
    ready(join(bob, "Gate"))
    ann.keyboard.down("Space")
    hears(bob, MICROPHONE)
    says(ann, "Time is running out")
    says(ann, "Revoked")
    ann.keyboard.up("Space")

    ready(join(ann, "Crew"))
    ready(join(bob, "Crew")).locator(".card", has_text="Gate").get_by_role("button", name="Lock").click()
    falls_silent(bob)
    ann.keyboard.down("Space")
    expect(bob.locator(".talker")).to_have_text("Ann is talking (not heard)")
    time.sleep(1)
    assert bob.evaluate("heard") == []
    bob.locator(".card", has_text="Gate").get_by_role("button", name="Lock").click()
    hears(bob, MICROPHONE)
    bob.locator(".emergency").focus()
    bob.keyboard.down("Enter")
    says(bob, "You may not interrupt")
    bob.keyboard.up("Enter")
    address = bob.evaluate("import('/link.js').then(it => it.identity().user)")
    site.cli(f"group add Crew {address} --max-priority preemptive")
    bob.keyboard.down("Enter")
    says(ann, "Revoked")
    says(bob, "Emergency: speak")
    ann.keyboard.up("Space")
    bob.context.close()
    expect(ann.locator(".talker")).to_have_text("Quiet")

    site.server.send_signal(signal.SIGSTOP)
    expect(ann.locator(".notices")).to_contain_text("Connecting")
    site.server.kill()
    site.server.wait()
    site.up("--directory", "groups.toml")
    ready(ann)
    write_tune(site.folder / "file.wav", FILE, 3)
    site.cli("talk Gate --user sip:cy@example.com file.wav")
    hears(ann, FILE)


def test_a_dispatcher_runs_a_shift(site):
    write_tune(site.folder / "file.wav", FILE, 6)
    site.children.append(subprocess.Popen([sys.executable, "-m", "http.server", "-b", "127.0.0.1", "8000"],
                                          cwd=site.folder, stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL))
    site.up("--emcs-allow", "127.0.0.1:8000")
    ann, desk = ready(site.page("Ann")), ready(site.page("Desk"))
    ann.get_by_label("Message", exact=True).fill(MARKUP)
    ann.keyboard.press("Enter")
    expect(desk.locator(".log p")).to_have_text(MARKUP)
    expect(ann.locator(".log")).to_contain_text("Delivered to 1 of 1")
    ann.locator("input[type=file]").set_input_files({"name": "gate.png", "mimeType": "image/png", "buffer": PICTURE})
    expect(desk.locator(".log img")).to_have_js_property("naturalWidth", 1)
    plan = os.urandom(3 << 20)
    ann.locator("input[type=file]").set_input_files({"name": "plan.bin", "mimeType": "x/y", "buffer": plan})
    for text in ("one", "two"):
        ann.get_by_label("Message", exact=True).fill(text)
        ann.keyboard.press("Enter")
    with desk.expect_download() as saving:
        desk.get_by_role("link", name="plan.bin").click()
    assert saving.value.path().read_bytes() == plan
    expect(desk.locator(".log p")).to_have_text([MARKUP, "one", "two"])
    expect(ann.locator(".log").get_by_text("Delivered to 1 of 1")).to_have_count(5)
    ann.locator(".key").focus()

    view(desk, "Directory")
    desk.get_by_role("button", name="Lobby").click()
    desk.get_by_label("Record", exact=True).check()
    desk.get_by_role("button", name="Save").click()
    desk.get_by_label("Address").fill("sip:cy@example.com")
    desk.keyboard.press("Enter")
    expect(desk.get_by_label("Remove sip:cy@example.com")).to_be_visible()
    desk.get_by_role("button", name="Users").click()
    desk.get_by_role("button", name="New user").click()
    desk.get_by_label("Address").fill("sip:cy@example.com")
    desk.keyboard.press("Enter")
    eventually("the user was there", lambda: "sip:cy@example.com" in site.cli("user list"))
    eventually("the recorder was in", lambda: site.session("Lobby")["participant_count"] == 3)

    view(desk, "Dispatch")
    desk.locator(".tiles button").click()
    ann.keyboard.down("Space")
    expect(desk.locator(".talker")).to_have_text("Ann is talking")
    hears(desk, MICROPHONE)
    expect(desk.locator(".timeline rect")).to_have_count(1)
    expect(desk.get_by_role("row", name="Ann")).to_contain_text("% lost")
    desk.get_by_role("button", name="Revoke").click()
    says(ann, "Revoked")
    ann.keyboard.up("Space")
    desk.get_by_role("button", name="Moderate").click()
    expect(desk.get_by_text("Nobody has asked to talk.")).to_be_visible()
    ann.keyboard.down("Space")
    desk.get_by_role("button", name="Grant").click()
    says(ann, "Speak now")
    ann.keyboard.up("Space")
    desk.get_by_role("button", name="Moderate").click()
    desk.get_by_label("Address of stored media").fill("http://127.0.0.1:8000/file.wav")
    desk.get_by_role("button", name="Play").click()
    hears(ann, FILE)
    expect(desk.get_by_label("Address of stored media")).to_be_visible()
    eventually("its stream had gone", lambda: "audio" not in [it["name"] for it in site.session("Lobby")["streams"]])

    view(desk, "Recordings")
    row = desk.get_by_role("row", name="Ann").last
    row.get_by_role("button", name="Play", exact=True).click()
    eventually("it played", lambda: row.locator("audio").evaluate("audio => audio.currentTime") > 0)
    ann.evaluate(EAR)
    row.get_by_role("button", name="Replay to group").click()
    hears(ann, MICROPHONE)
    view(desk, "Nodes")
    expect(desk.locator("b.good")).to_have_count(5)
    view(desk, "Dispatch")
    desk.get_by_label("Remove Ann").click()
    expect(ann.locator(".handset .problem")).to_contain_text("removed from the session")


def test_a_dispatch_call_outlasts_a_new_name_and_the_next_one_is_joined_unasked(site):
    site.up("--console-ip", "10.81.0.1")
    desk, van = site.page("Desk"), site.page("Van")
    users = [page.evaluate("import('/link.js').then(it => it.identity().user)") for page in (desk, van)]
    for words in ["group create Fleet --type dispatch --codec opus", f"group add Fleet {users[0]} --role dispatcher",
                  f"group add Fleet {users[1]}"]:
        site.cli(words)
    for page in (desk, van):
        ready(join(page, "Fleet"))
    first = site.session("Fleet")["id"]
    desk.get_by_label("Your name").fill("Night desk")
    desk.keyboard.press("Enter")
    eventually("it had its new name", lambda: "Night desk" in json.dumps(site.session("Fleet")))
    ready(desk).keyboard.down("Space")
    expect(van.locator(".talker")).to_have_text("Night desk is talking")
    desk.keyboard.up("Space")
    assert site.session("Fleet")["id"] == first

    site.cli("session release Fleet")
    expect(van.locator(".talker")).to_have_text("Waiting for a call")
    falls_silent(van)
    desk.get_by_role("button", name="Call the group").click()
    ready(van)
    ready(desk).keyboard.down("Space")
    hears(van, MICROPHONE)


def test_signing_in_over_https(site):
    site.cli("credentials init keys")
    site.up("--credentials", "keys")
    token = site.cli("credentials token keys --user sip:ann@example.com").strip()
    site.environment = {"TALKBURST_CA": "keys/ca.pem", "TALKBURST_TOKEN_FILE": "keys/administrator.token"}
    for words in ["group create Crew --require-srtp", "group create Secret",
                  "group add Crew sip:ann@example.com sip:bob@example.com"]:
        site.cli(words)
    ann = site.page(has_touch=True, viewport={"width": 390, "height": 800})
    assert site.url.startswith("https://")
    ann.get_by_label("Your token").fill(token[:-4])
    ann.keyboard.press("Enter")
    expect(ann.locator(".problem")).to_contain_text("not one of this server's")
    shoot(ann, "sign-in")
    ann.get_by_label("Your token").fill(token)
    ann.keyboard.press("Enter")
    ready(ann)
    expect(ann.locator("nav a")).to_have_text(["Talk", "Recordings"])
    assert "Secret" not in ann.inner_text("body")
    refusal = ann.evaluate("import('/link.js').then(it => it.call('Sessions/ListSessions')).catch(it => it.code)")
    assert refusal == "PermissionDenied"
    write_tune(site.folder / "file.wav", FILE, 3)
    site.cli("talk Crew --user sip:bob@example.com file.wav")
    hears(ann, FILE)

    site.start(*"listen Crew --user sip:bob@example.com --out heard".split())
    eventually("it had joined", lambda: site.session("Crew")["participant_count"] == 2)
    box, screen = ann.locator(".key").bounding_box(), ann.context.new_cdp_session(ann)
    finger = {"x": box["x"] + box["width"] / 2, "y": box["y"] + box["height"] / 2}
    screen.send("Input.dispatchTouchEvent", {"type": "touchStart", "touchPoints": [finger]})
    says(ann, "Speak now")
    screen.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    says(ann, "Hold to talk")


def shoot(page, name):
    """At both widths, of which one is dark. Nothing may be wider than a phone."""
    for size, width, height, scheme in [("desktop", 1280, 760, "light"), ("phone", 390, 800, "dark")]:
        page.set_viewport_size({"width": width, "height": height})
        page.emulate_media(color_scheme=scheme)
        page.screenshot(path=SHOTS / f"{name}-{size}.png")
        assert page.evaluate("document.documentElement.scrollWidth") <= width, name


def test_each_view_empty_and_with_fifty_groups(site):
    site.up()
    site.cli("group delete Lobby")
    page = site.page("Dispatch")
    for name, words in [("Talk", "There are no groups"), ("Dispatch", "once someone has joined"),
                        ("Recordings", "Nothing is stored"), ("Directory", "no group yet"), ("Nodes", "Ready")]:
        view(page, name)
        expect(page.locator("main")).to_contain_text(words)
        shoot(page, f"empty-{name.lower()}")

    names = [f"{kind}-{number}" for kind in ("Buses", "Depot", "Gate", "Patrol", "Yard") for number in range(1, 11)]
    (site.folder / "groups.toml").write_text("".join(
        f'[[group]]\nname = "{name}"\ncodec = "pcmu"\nopen = true\nrecord = {str(name == "Gate-1").lower()}\n'
        'members = [{ uri = "sip:ann@example.com", max-priority = "high" }, { uri = "sip:bob@example.com" }]\n'
        for name in names))
    site.cli("directory load groups.toml")
    for start in range(0, 50, 10):
        site.start("listen", *names[start:start + 10], "--all", "--user", f"sip:van{start}@example.com", "--out", "out")
    eventually("they were all live", lambda: site.cli("session list").count("\n") == 51)
    view(page, "Talk")
    for name in ("Patrol-2", "Buses-3", "Gate-1"):
        ready(join(page, name))
    view(page, "Dispatch")
    page.locator(".tiles button", has_text=re.compile(r"^Gate-1Q")).click()
    for seconds in (2, 25):
        write_tune(site.folder / f"{seconds}.wav", FILE, seconds)
    for nick, text in [("Ann", "Lorry at gate 1, papers are in order"), ("Bob", "Opening now")]:
        site.cli(f"talk Gate-1 --user sip:{nick.lower()}@example.com --nick {nick} 2.wav")
        assert site.start("send", "Gate-1", "--user", f"sip:{nick.lower()}@example.com", "--nick", nick, "--text",
                          text).wait(30) == 0
    for name, nick in [("Gate-1", "Cy"), ("Buses-3", "Di"), ("Depot-4", "Ed"), ("Buses-9", "Flo"), ("Gate-1", "Ann")]:
        site.start("talk", name, "--user", f"sip:{nick.lower()}@example.com", "--nick", nick, "25.wav")
    view(page, "Talk")
    for name, words in [("Dispatch", "Waiting: 1."), ("Talk", "is talking"), ("Recordings", "Bob"),
                        ("Nodes", "Ready"), ("Directory", "Yard-1")]:
        view(page, name)
        expect(page.locator("main")).to_contain_text(words)
        if name == "Directory":
            page.get_by_role("button", name="Buses-1", exact=True).click()
            expect(page.locator("main")).to_contain_text("Members (2)")
        shoot(page, f"full-{name.lower()}")


def main():
    tests = [test for name, test in globals().items()
             if name.startswith("test_") and any(word in name for word in sys.argv[1:] or [""])]
    assert tests, "no test has that in its name"
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        write_tune(f"{folder}/microphone.wav", MICROPHONE, 2)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=[
            "--use-fake-ui-for-media-stream", "--use-fake-device-for-media-stream", "--no-proxy-server",
            f"--use-file-for-fake-audio-capture={folder}/microphone.wav"])
        for test in tests:
            site = Site(browser, pathlib.Path(tempfile.mkdtemp(dir=folder)))
            try:
                test(site)
                assert not site.errors
                print(f"{test.__name__} ... ok", flush=True)
            except BaseException:
                texts = [page.inner_text("body") for page in site.pages if not page.is_closed()]
                print(site.errors, site.notices, *texts, sep="\n---\n")
                raise
            finally:
                site.close()


main()

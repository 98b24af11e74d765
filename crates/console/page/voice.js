// Sound: the WebRTC connection to the console, the microphone, and tones.

import { draw } from "./dom.js";
import { link, on, send } from "./link.js";

export const voice = { state: "new", problem: "", isMuted: false };

const speaker = /** @type {HTMLAudioElement} */ (document.getElementById("speaker"));
/** @type {RTCPeerConnection | undefined} */
let connection;
/** @type {Promise<MediaStreamTrack | undefined> | undefined} */
let microphone;
/** @type {AudioContext | undefined} */
let tones;
let retry = 0;

async function connect() {
  close();
  const own = (connection = new RTCPeerConnection({ bundlePolicy: "max-bundle" }));
  const { sender, receiver } = own.addTransceiver("audio");
  speaker.srcObject = new MediaStream([receiver.track]);
  unmute();
  own.onconnectionstatechange = () => {
    voice.state = own.connectionState;
    clearTimeout(retry);
    if (voice.state !== "connected")
      retry = setTimeout(() => link.state === "open" && connect(), voice.state === "connecting" ? 8000 : 1000);
    draw();
  };
  microphone?.then((track) => sender.replaceTrack(track ?? null)).catch(() => {});
  await own.setLocalDescription();
  if (own === connection) send({ type: "offer", sdp: own.localDescription?.sdp });
}

function close() {
  clearTimeout(retry);
  connection?.close();
  voice.state = "new";
}

on("welcome", connect);
on("closed", close);
on("answer", (news) => {
  if (news.error) voice.problem = news.error;
  else
    connection
      ?.setRemoteDescription({ type: "answer", sdp: news.sdp })
      .catch((error) => (voice.problem = error.message));
});

/** A browser plays sound only once the user has touched the page, or has allowed the microphone. */
export function unmute() {
  speaker
    .play()
    .then(
      () => (voice.isMuted = false),
      (error) => (voice.isMuted = error.name === "NotAllowedError"),
    )
    .finally(() => draw());
  tones?.resume();
}

/** Asks for the microphone, once. It sends silence until `transmit`. */
export function askForMicrophone() {
  return (microphone ??= (async () => {
    try {
      const [track] = (await navigator.mediaDevices.getUserMedia({ audio: { channelCount: 1 } })).getAudioTracks();
      Object.assign(track, { enabled: false, onended: () => (microphone = undefined) });
      await connection?.getSenders()[0].replaceTrack(track);
      voice.problem = "";
      return track;
    } catch (error) {
      voice.problem = isSecureContext
        ? `there is no microphone, so you can only listen (${/** @type {Error} */ (error).message})`
        : "a browser gives the microphone only over HTTPS";
      setTimeout(() => (microphone = undefined));
      return undefined;
    } finally {
      unmute();
    }
  })());
}

/** Has the browser encode as a group does, since nothing is transcoded. @param {string} mimeType */
export async function encodeAs(mimeType) {
  const sender = connection?.getSenders()[0];
  const parameters = sender?.getParameters();
  const codec = parameters?.codecs.find((codec) => codec.mimeType === mimeType);
  if (!sender || !parameters || !codec || voice.state !== "connected")
    throw new Error("the voice connection is not up");
  /** @type {any} */
  const encoding = parameters.encodings[0];
  if ((encoding.codec ?? parameters.codecs[0]).mimeType === mimeType) return;
  encoding.codec = codec;
  await sender.setParameters(parameters);
  if (!("codec" in sender.getParameters().encodings[0]))
    throw new Error("this browser cannot switch to the group's codec");
}

/** @param {boolean} isOn */
export function transmit(isOn) {
  microphone?.then((track) => track && (track.enabled = isOn));
}

/** Each is a series of pitches in hertz. */
const TONES = {
  granted: [880, 1175],
  queued: [660, 0, 660],
  denied: [311, 233, 233],
  ending: [1319, 0, 1319, 0, 1319],
  revoked: [587, 440, 294],
  message: [1047],
};

/** @param {keyof typeof TONES} name */
export function tone(name) {
  const context = (tones ??= new AudioContext());
  TONES[name].forEach((frequency, index) => {
    const [start, gain] = [context.currentTime + 0.07 * index, new GainNode(context, { gain: frequency ? 0.12 : 0 })];
    const oscillator = new OscillatorNode(context, { frequency });
    gain.gain.setTargetAtTime(0, start + 0.05, 0.005);
    oscillator.connect(gain).connect(context.destination);
    oscillator.start(start);
    oscillator.stop(start + 0.08);
  });
}

apiVersion: v2
name: talkburst
description: An open push-to-talk server
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.27.0-0"

apiVersion: v2
name: tierline
description: A tiered cache and burst buffer in front of slow storage, with pods placed where their data is
type: application
version: 0.1.0
appVersion: 0.1.0
# Services route by trafficDistribution: PreferSameNode, which is on by default from 1.34.
kubeVersion: ">=1.34.0-0"
keywords: [cache, s3, scheduling, burst-buffer]

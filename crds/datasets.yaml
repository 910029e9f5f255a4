# Written by `make generate` from operator/tierline/api. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: datasets.tierline.io
spec:
  group: tierline.io
  scope: Namespaced
  names:
    kind: Dataset
    singular: dataset
    plural: datasets
    shortNames:
    - dset
    categories:
    - tierline
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Ready
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].status
      priority: 0
    - name: Reason
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].reason
      priority: 0
    - name: Access
      type: string
      jsonPath: .spec.access
      priority: 0
    - name: Cached
      type: string
      jsonPath: .status.cached
      priority: 0
    - name: Share
      type: string
      jsonPath: .status.cachedShare
      priority: 0
    - name: Hit-ratio
      type: string
      jsonPath: .status.hitRatio
      priority: 0
    - name: Local
      type: string
      jsonPath: .status.localRatio
      priority: 1
    - name: Pool
      type: string
      jsonPath: .spec.burstBufferPool
      priority: 1
    - name: Unflushed
      type: string
      jsonPath: .status.unflushed
      priority: 1
    - name: Message
      type: string
      jsonPath: .status.conditions[?(@.type=="Ready")].message
      priority: 1
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
      priority: 0
    schema:
      openAPIV3Schema:
        description: A bucket that pods see under the Dataset's name, and the origin behind it.
        type: object
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            type: object
            properties:
              name:
                type: string
          spec:
            type: object
            properties:
              origin:
                type: object
                properties:
                  s3:
                    type: object
                    properties:
                      endpoint:
                        type: string
                        maxLength: 300
                        x-kubernetes-validations:
                        - rule: self.matches("^(https?://([-A-Za-z0-9._]+|\\[[0-9A-Fa-f:.]+\\])(:([0-5]?[0-9]{1,4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5]))?/?)$")
                          message: must be http://HOST[:PORT] or https://HOST[:PORT], with no user and no path
                        description: The server's URL, such as `https://s3.eu-west-1.amazonaws.com`.
                      bucket:
                        type: string
                        maxLength: 255
                        x-kubernetes-validations:
                        - rule: self.matches("^([A-Za-z0-9][-A-Za-z0-9._]*)$") && !self.matches("[.][.]")
                          message: must be a bucket's name alone; put any folder in prefix
                        description: The bucket at that server.
                      prefix:
                        type: string
                        maxLength: 1024
                        x-kubernetes-validations:
                        - rule: self.matches("^([^\\x00-\\x1f\\x7f]*)$") && !self.matches("^/|(^|/)[.][.]?(/|$)")
                          message: must not start with '/', nor have a '.' or '..' part
                        default: ''
                        description: The folder in the bucket that becomes the Dataset's root, such as `sales/`.
                          The last `/` may be left out.
                      region:
                        type: string
                        maxLength: 63
                        x-kubernetes-validations:
                        - rule: self.matches("^([-A-Za-z0-9_]+)$")
                          message: must be a region's name, such as us-east-1
                        default: us-east-1
                        description: The region that requests are signed for.
                      secretName:
                        type: string
                        maxLength: 253
                        x-kubernetes-validations:
                        - rule: self.matches("^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*)$")
                          message: 'must be a Kubernetes name: lower-case letters, digits, ''-'' and ''.'''
                        description: A Secret with `AWS_ACCESS_KEY_ID`, `AWS_SECRET_ACCESS_KEY` and, if needed,
                          `AWS_SESSION_TOKEN` and `ca.crt`.
                      anonymous:
                        type: boolean
                        default: false
                        description: Send no credentials, for a public bucket.
                      roleArn:
                        type: string
                        maxLength: 2048
                        x-kubernetes-validations:
                        - rule: self.matches("^(arn:[-A-Za-z0-9_+=,.@:/]+)$")
                          message: must be a role's ARN, such as arn:aws:iam::123456789012:role/lake
                        description: A role to assume with a token of the service account `tierline-daemon`.
                      stsEndpoint:
                        type: string
                        maxLength: 300
                        x-kubernetes-validations:
                        - rule: self.matches("^(https?://([-A-Za-z0-9._]+|\\[[0-9A-Fa-f:.]+\\])(:([0-5]?[0-9]{1,4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5]))?/?)$")
                          message: must be http://HOST[:PORT] or https://HOST[:PORT], with no user and no path
                        description: Where to assume it. The default is AWS, in `region`. Any other must be in the
                          chart's `stsEndpoints`.
                      podIdentity:
                        type: boolean
                        default: false
                        description: Use the credentials that EKS Pod Identity gives the service account `tierline-daemon`.
                      proxy:
                        type: string
                        maxLength: 300
                        x-kubernetes-validations:
                        - rule: self.matches("^(http://([-A-Za-z0-9._]+|\\[[0-9A-Fa-f:.]+\\])(:([0-5]?[0-9]{1,4}|6[0-4][0-9]{3}|65[0-4][0-9]{2}|655[0-2][0-9]|6553[0-5]))?/?)$")
                          message: must be http://HOST[:PORT], with no user
                        description: An HTTP proxy to tunnel through, such as `http://proxy.example.com:3128`.
                      virtualHosted:
                        type: boolean
                        default: false
                        description: Put the bucket before the endpoint's host name, not in the path.
                    required:
                    - endpoint
                    - bucket
                    x-kubernetes-validations:
                    - rule: (has(self.secretName) || has(self.roleArn) || self.podIdentity) != self.anonymous
                      message: 'give either secretName, roleArn or podIdentity, or anonymous: true for a public
                        bucket'
                      fieldPath: .secretName
                    - rule: '!(has(self.roleArn) && self.podIdentity)'
                      message: give roleArn or podIdentity, not both
                      fieldPath: .podIdentity
                    - rule: '!has(self.stsEndpoint) || has(self.roleArn)'
                      message: needs roleArn
                      fieldPath: .stsEndpoint
                    - rule: '!has(self.proxy) || self.endpoint.startsWith(''https:'')'
                      message: needs an https:// endpoint
                      fieldPath: .proxy
                    - rule: '!self.virtualHosted || (self.bucket.matches(''^[a-z0-9]([-a-z0-9.]{0,61}[a-z0-9])?$'')
                        && !self.endpoint.matches(''^https?://([^-A-Za-z0-9._]|[0-9.]+(:|/|$))''))'
                      message: needs an endpoint with a host name, and a bucket whose name can be part of one
                      fieldPath: .virtualHosted
                    description: An S3 bucket, or a folder in one.
                  pvc:
                    type: object
                    properties:
                      claimName:
                        type: string
                        maxLength: 253
                        x-kubernetes-validations:
                        - rule: self.matches("^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*)$")
                          message: 'must be a Kubernetes name: lower-case letters, digits, ''-'' and ''.'''
                        description: A claim that is Bound, and ReadWriteMany or ReadOnlyMany.
                      subPath:
                        type: string
                        maxLength: 1024
                        x-kubernetes-validations:
                        - rule: self.matches("^([^\\x00-\\x1f\\x7f]*)$") && !self.matches("^/|(^|/)[.][.]?(/|$)")
                          message: must not start with '/', nor have a '.' or '..' part
                        default: ''
                        description: The folder in the volume that becomes the Dataset's root.
                      runAsUser:
                        type: integer
                        maximum: 2147483647
                        minimum: 1
                        description: The user that the namespace's slaves and flushers run as. Datasets that set
                          it must agree.
                      runAsGroup:
                        type: integer
                        maximum: 2147483647
                        minimum: 0
                        description: Their group. Datasets that set it must agree.
                      supplementalGroups:
                        type: array
                        items:
                          type: integer
                          maximum: 2147483647
                          minimum: 0
                        maxItems: 32
                        description: More groups for them, added to those of the other Datasets.
                    required:
                    - claimName
                    description: A shared file system, such as NFS or Lustre.
                  path:
                    type: string
                    maxLength: 4096
                    x-kubernetes-validations:
                    - rule: self.matches("^([^\\x00-\\x1f\\x7f]+)$") && !self.matches("(^|/)[.][.](/|$)")
                      message: must be a path with no '..' in it
                    description: A local folder. Only `tierline serve` takes it.
                x-kubernetes-validations:
                - rule: '[has(self.s3), has(self.pvc), has(self.path)].exists_one(given, given)'
                  message: give exactly one of s3 and pvc (or path, under tierline serve)
                - rule: '!has(self.path)'
                  message: works only under tierline serve; in a cluster, use s3 or pvc
                  fieldPath: .path
                description: Where the data lives.
              access:
                enum:
                - ReadOnly
                - ReadWrite
                type: string
                default: ReadOnly
                description: Whether pods may write and delete.
              maxStaleness:
                type: string
                maxLength: 32
                x-kubernetes-validations:
                - rule: self.matches("^(?:[0-9]+(?:\\.[0-9]+)?(?:ms|s|m|h))+$") && duration(self) >= duration('0s')
                    && duration(self) <= duration('8760h')
                  message: must be a duration from 0s to 8760h, such as 500ms, 60s or 1h30m
                default: 0s
                description: How long a change made directly at the origin may stay unseen. Raise it where objects
                  are never replaced.
              cacheListings:
                type: boolean
                default: false
                description: Let listings and missing keys be as old as `maxStaleness` too. Writes through Tierline
                  still show at once.
              burstBufferPool:
                type: string
                maxLength: 253
                x-kubernetes-validations:
                - rule: self.matches("^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*)$")
                  message: 'must be a Kubernetes name: lower-case letters, digits, ''-'' and ''.'''
                description: The BurstBufferPool that takes its writes. Without one they go straight to the origin.
              replicationPolicy:
                type: string
                maxLength: 253
                x-kubernetes-validations:
                - rule: self.matches("^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*)$")
                  message: 'must be a Kubernetes name: lower-case letters, digits, ''-'' and ''.'''
                description: The ReplicationPolicy that plans its cached copies.
              warm:
                type: array
                items:
                  type: object
                  properties:
                    prefix:
                      type: string
                      maxLength: 1024
                      x-kubernetes-validations:
                      - rule: self.matches("^([^\\x00-\\x1f\\x7f]*)$") && !self.matches("^/|(^|/)[.][.]?(/|$)")
                        message: must not start with '/', nor have a '.' or '..' part
                      default: ''
                      description: The keys that start with this. The default is all of them.
                    tier:
                      type: string
                      maxLength: 253
                      x-kubernetes-validations:
                      - rule: self.matches("^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*)$")
                        message: 'must be a Kubernetes name: lower-case letters, digits, ''-'' and ''.'''
                      description: The CacheTier to load them into. The default is the fastest with room.
                    pin:
                      type: boolean
                      default: false
                      description: Never evict them.
                    everyNode:
                      type: boolean
                      default: false
                      description: Keep a copy on each node of the tier, new nodes included.
                    schedule:
                      type: string
                      maxLength: 100
                      x-kubernetes-validations:
                      - rule: self.matches("^([-*/,0-9A-Za-z]+( +[-*/,0-9A-Za-z]+){4})$")
                        message: must be cron's five fields, such as 30 5 * * *
                      description: When to refresh them, in UTC.
                maxItems: 32
                description: What to load before any job asks for it.
              warmRevision:
                type: string
                maxLength: 253
                x-kubernetes-validations:
                - rule: self.matches("^([^\\x00-\\x1f\\x7f]*)$")
                  message: must be one line of text
                description: Change it to refresh `warm`. `Warmed` is false until that is done.
            required:
            - origin
          status:
            type: object
            properties:
              observedGeneration:
                type: integer
                description: The `metadata.generation` that the operator last acted on.
              conditions:
                type: array
                items:
                  type: object
                  properties:
                    type:
                      type: string
                      description: '`Ready`, or another aspect of the resource.'
                    status:
                      enum:
                      - 'True'
                      - 'False'
                      - Unknown
                      type: string
                      description: Whether it holds.
                    reason:
                      type: string
                      description: One word for why.
                    message:
                      type: string
                      default: ''
                      description: The same for people.
                    observedGeneration:
                      type: integer
                      description: The `metadata.generation` that it was judged from.
                    lastTransitionTime:
                      type: string
                      description: When `status` last changed.
                      format: date-time
                  required:
                  - type
                  - status
                  - reason
                  - lastTransitionTime
                description: '`Ready` first.'
                x-kubernetes-list-type: map
                x-kubernetes-list-map-keys:
                - type
              cachedBytes:
                type: integer
                description: Bytes in the cache, each counted once however many copies it has.
              cachedObjects:
                type: integer
                description: Objects in the cache.
              totalBytes:
                type: integer
                description: The Dataset's size, once a listing has reached its end.
              totalObjects:
                type: integer
                description: Its number of objects.
              readBytes:
                type: integer
                description: Bytes sent to readers since the master started.
              originBytes:
                type: integer
                description: Bytes fetched from the origin in that time, for any purpose.
              unflushedBytes:
                type: integer
                description: Acknowledged bytes that are not yet at the origin.
              cached:
                type: string
                description: '`cachedBytes` for people.'
              cachedShare:
                type: string
                description: '`cachedBytes` as a percentage of `totalBytes`.'
              hitRatio:
                type: string
                description: The percentage of `readBytes` that did not wait for the origin.
              localRatio:
                type: string
                description: The percentage of `readBytes` that came from a tier of the node that served them.
              unflushed:
                type: string
                description: '`unflushedBytes` for people.'
              warm:
                type: array
                items:
                  type: object
                  properties:
                    prefix:
                      type: string
                      description: The entry's prefix.
                    state:
                      type: string
                      description: Warming, Complete, Partial or Failed.
                    objects:
                      type: integer
                      default: 0
                      description: The objects found so far.
                    bytes:
                      type: integer
                      default: 0
                      description: Their size.
                    cachedObjects:
                      type: integer
                      default: 0
                      description: Those that are wholly cached; with `everyNode`, on each node.
                    cachedBytes:
                      type: integer
                      default: 0
                      description: The bytes that are cached.
                    refreshedAt:
                      type: string
                      description: When its last refresh began.
                    message:
                      type: string
                      default: ''
                      description: Why it is not complete.
                  required:
                  - prefix
                  - state
                description: Progress for each entry of `spec.warm`.
        x-kubernetes-validations:
        - rule: size(self.metadata.name) <= 63
          message: must be at most 63 characters long
          fieldPath: .metadata.name
        - rule: self.metadata.name != 'scratch'
          message: scratch is reserved for jobs' temporary objects
          fieldPath: .metadata.name
        required:
        - spec

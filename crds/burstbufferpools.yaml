# Written by `make generate` from operator/tierline/api. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: burstbufferpools.tierline.io
spec:
  group: tierline.io
  scope: Namespaced
  names:
    kind: BurstBufferPool
    singular: burstbufferpool
    plural: burstbufferpools
    shortNames:
    - bbp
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
    - name: Mode
      type: string
      jsonPath: .spec.mode
      priority: 0
    - name: Memory
      type: string
      jsonPath: .spec.memory
      priority: 0
    - name: Shards
      type: integer
      jsonPath: .status.readyShards
      priority: 0
    - name: Unflushed
      type: string
      jsonPath: .status.unflushed
      priority: 0
    - name: Oldest
      type: date
      jsonPath: .status.oldestUnflushed
      priority: 0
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
        description: Memcached servers that absorb the writes of the Datasets that name the pool.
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
              mode:
                enum:
                - ALW
                - ADW
                - BLD
                type: string
                description: 'When a write is acknowledged: once two journals have it (ALW), or once the origin
                  has it (ADW and BLD).'
              memory:
                x-kubernetes-int-or-string: true
                maxLength: 32
                x-kubernetes-validations:
                - rule: string(self).matches("^[0-9]+(?:\\.[0-9]+)?(?:[kMGTP]|[KMGTP]i)?$") && quantity(string(self)).compareTo(quantity('16Mi'))
                    >= 0 && quantity(string(self)).compareTo(quantity('16Ti')) <= 0
                  message: must be a size from 16Mi to 16Ti, such as 256Mi or 10Gi (256m and 256MB are not)
                description: The memory of each Memcached server.
              replicas:
                type: integer
                maximum: 64
                minimum: 1
                default: 2
                description: The number of shards, each a Memcached server and its flusher.
              journal:
                type: object
                properties:
                  capacity:
                    x-kubernetes-int-or-string: true
                    maxLength: 32
                    x-kubernetes-validations:
                    - rule: string(self).matches("^[0-9]+(?:\\.[0-9]+)?(?:[kMGTP]|[KMGTP]i)?$") && quantity(string(self)).compareTo(quantity('1Mi'))
                        >= 0 && quantity(string(self)).compareTo(quantity('1Pi')) <= 0
                      message: must be a size from 1Mi to 1Pi, such as 256Mi or 10Gi (256m and 256MB are not)
                    default: 10Gi
                    description: The size of each shard's claim.
                  storageClassName:
                    type: string
                    maxLength: 253
                    x-kubernetes-validations:
                    - rule: self.matches("^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*)$")
                      message: 'must be a Kubernetes name: lower-case letters, digits, ''-'' and ''.'''
                    description: The claims' class. The default is the cluster's.
                default:
                  capacity: 10Gi
                description: Where an ALW pool keeps unflushed writes.
              ramThreshold:
                x-kubernetes-int-or-string: true
                maxLength: 32
                x-kubernetes-validations:
                - rule: string(self).matches("^[0-9]+(?:\\.[0-9]+)?(?:[kMGTP]|[KMGTP]i)?$") && quantity(string(self)).compareTo(quantity('0'))
                    >= 0 && quantity(string(self)).compareTo(quantity('1Pi')) <= 0
                  message: must be a size from 0 to 1Pi, such as 256Mi or 10Gi (256m and 256MB are not)
                default: 256Mi
                description: In BLD mode, what a writer's node keeps in memory before it spills to Memcached.
              sweepInterval:
                type: string
                maxLength: 32
                x-kubernetes-validations:
                - rule: self.matches("^(?:[0-9]+(?:\\.[0-9]+)?(?:ms|s|m|h))+$") && duration(self) >= duration('10ms')
                    && duration(self) <= duration('24h')
                  message: must be a duration from 10ms to 24h, such as 500ms, 60s or 1h30m
                default: 5m
                description: How often what is no longer needed is cleared from the buffer.
            required:
            - mode
            - memory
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
              shards:
                type: integer
                description: The shards that should be running, counting those that still drain.
              readyShards:
                type: integer
                description: Those that answer.
              unflushedBytes:
                type: integer
                description: Acknowledged bytes that are not yet at the origin.
              unflushedObjects:
                type: integer
                description: The writes and deletes that they belong to.
              unflushed:
                type: string
                description: '`unflushedBytes` for people.'
              oldestUnflushed:
                type: string
                format: date-time
                description: When the oldest of them was acknowledged.
              refused:
                type: array
                items:
                  type: object
                  properties:
                    dataset:
                      type: string
                      description: The object's Dataset.
                    key:
                      type: string
                      description: Its key.
                    message:
                      type: string
                      default: ''
                      description: What the origin answered.
                  required:
                  - dataset
                  - key
                description: The first few objects that the origin keeps refusing.
        x-kubernetes-validations:
        - rule: size(self.metadata.name) <= 36
          message: must be at most 36 characters long
          fieldPath: .metadata.name
        - rule: '!self.metadata.name.contains(''.'')'
          message: must be made of lower-case letters, digits and '-'
          fieldPath: .metadata.name
        required:
        - spec

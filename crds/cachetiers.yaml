# Written by `make generate` from operator/tierline/api. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: cachetiers.tierline.io
spec:
  group: tierline.io
  scope: Namespaced
  names:
    kind: CacheTier
    singular: cachetier
    plural: cachetiers
    shortNames:
    - tier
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
    - name: Medium
      type: string
      jsonPath: .spec.medium
      priority: 0
    - name: Per-node
      type: string
      jsonPath: .spec.capacity
      priority: 0
    - name: Nodes
      type: integer
      jsonPath: .status.readyNodes
      priority: 0
    - name: Used
      type: string
      jsonPath: .status.used
      priority: 0
    - name: Full
      type: string
      jsonPath: .status.full
      priority: 0
    - name: Policy
      type: string
      jsonPath: .spec.policy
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
        description: Memory or a disk that each selected node gives to the namespace's cache.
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
              medium:
                enum:
                - Memory
                - SSD
                - HDD
                type: string
                description: What the tier is made of.
              capacity:
                x-kubernetes-int-or-string: true
                maxLength: 32
                x-kubernetes-validations:
                - rule: string(self).matches("^[0-9]+(?:\\.[0-9]+)?(?:[kMGTP]|[KMGTP]i)?$") && quantity(string(self)).compareTo(quantity('1Mi'))
                    >= 0 && quantity(string(self)).compareTo(quantity('1Pi')) <= 0
                  message: must be a size from 1Mi to 1Pi, such as 256Mi or 10Gi (256m and 256MB are not)
                description: The hard limit on each node.
              volume:
                type: object
                properties:
                  hostPath:
                    type: string
                    maxLength: 1024
                    x-kubernetes-validations:
                    - rule: self.matches("^(/[^\\x00-\\x1f\\x7f]+)$") && !self.matches("(^|/)[.][.]?(/|$)")
                      message: must be an absolute path with no '.' or '..' in it
                    description: A folder on each node, at or below a root that the chart allows. The cache then
                      outlives its pod.
                  storageClassName:
                    type: string
                    maxLength: 253
                    x-kubernetes-validations:
                    - rule: self.matches("^([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*)$")
                      message: 'must be a Kubernetes name: lower-case letters, digits, ''-'' and ''.'''
                    description: The class of a volume that is made for each slave pod and removed with it.
                x-kubernetes-validations:
                - rule: '!(has(self.hostPath) && has(self.storageClassName))'
                  message: give hostPath or storageClassName, not both
                description: Where a disk tier lives. The default is an emptyDir.
              nodeSelector:
                type: object
                additionalProperties:
                  type: string
                  maxLength: 63
                  x-kubernetes-validations:
                  - rule: self.matches("^(([A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)?)$")
                    message: 'must be a label''s value: letters, digits, ''-'', ''_'' and ''.'''
                maxProperties: 8
                description: The labels that a node must have to get the tier.
              tolerations:
                type: array
                items:
                  type: object
                  properties:
                    key:
                      type: string
                      maxLength: 317
                      x-kubernetes-validations:
                      - rule: self.matches("^(([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)$")
                        message: must be a label's key, such as example.com/rack
                      description: The taint's key. Without one, every taint.
                    operator:
                      enum:
                      - Equal
                      - Exists
                      type: string
                      default: Equal
                      description: '`Exists` takes any value.'
                    value:
                      type: string
                      maxLength: 63
                      x-kubernetes-validations:
                      - rule: self.matches("^(([A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)?)$")
                        message: 'must be a label''s value: letters, digits, ''-'', ''_'' and ''.'''
                      default: ''
                      description: The taint's value.
                    effect:
                      enum:
                      - ''
                      - NoSchedule
                      - PreferNoSchedule
                      - NoExecute
                      type: string
                      default: ''
                      description: The taint's effect. Without one, every effect.
                    tolerationSeconds:
                      type: integer
                      description: How long a slave stays on a node that has gained the taint.
                  x-kubernetes-validations:
                  - rule: has(self.key) || self.operator == 'Exists'
                    message: must be Exists when there is no key
                    fieldPath: .operator
                  - rule: self.operator == 'Equal' || self.value == ''
                    message: must be empty when the operator is Exists
                    fieldPath: .value
                  - rule: '!has(self.tolerationSeconds) || self.effect == ''NoExecute'''
                    message: needs the effect NoExecute
                    fieldPath: .tolerationSeconds
                maxItems: 16
                description: The taints that do not keep the tier off a node.
              bandwidth:
                x-kubernetes-int-or-string: true
                maxLength: 32
                x-kubernetes-validations:
                - rule: string(self).matches("^[0-9]+(?:\\.[0-9]+)?(?:[kMGTP]|[KMGTP]i)?$") && quantity(string(self)).compareTo(quantity('1Mi'))
                    >= 0 && quantity(string(self)).compareTo(quantity('1Pi')) <= 0
                  message: must be a size from 1Mi to 1Pi, such as 256Mi or 10Gi (256m and 256MB are not)
                description: Bytes per second, which rank the tiers. The default is 3200Mi for Memory, 400Mi for
                  SSD and 160Mi for HDD.
              policy:
                enum:
                - Adaptive
                - MpCache
                - LRU
                - LFU
                type: string
                default: Adaptive
                description: What is admitted and what is evicted.
              scratch:
                type: object
                properties:
                  reserved:
                    type: number
                    maximum: 1
                    minimum: 0
                    default: 0.1
                    description: The share that scratch holds back from cached input as soon as it is used at all.
                  pool:
                    type: number
                    maximum: 1
                    minimum: 0
                    default: 0.5
                    description: The share that cached input uses until scratch needs it.
                  guard:
                    type: number
                    maximum: 1
                    minimum: 0
                    default: 0.5
                    description: Scratch gives space back to the pool when it uses less than this share of what
                      it holds.
                x-kubernetes-validations:
                - rule: self.reserved + self.pool <= 1.000001
                  message: reserved and pool must add up to at most 1
                  fieldPath: .pool
                default:
                  reserved: 0.1
                  pool: 0.5
                  guard: 0.5
                description: How the capacity is split between cached input and jobs' temporary data.
              zoned:
                type: boolean
                default: false
                description: Keep temporary data on the fast outer tracks of a dedicated HDD. It needs `volume.hostPath`.
            required:
            - medium
            - capacity
            x-kubernetes-validations:
            - rule: self.medium != 'Memory' || !has(self.volume)
              message: a Memory tier has no volume
              fieldPath: .volume
            - rule: '!self.zoned || self.medium == ''HDD'''
              message: only an HDD tier can be zoned
              fieldPath: .zoned
            - rule: '!has(self.nodeSelector) || self.nodeSelector.all(key, size(key) <= 317 && key.matches("^(([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)$"))'
              message: each key must be a label's key, such as example.com/rack
              fieldPath: .nodeSelector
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
              nodes:
                type: integer
                description: The nodes that the tier selects.
              readyNodes:
                type: integer
                description: Those on which a slave is serving it.
              capacityBytes:
                type: integer
                description: The capacity of those together.
              usedBytes:
                type: integer
                description: Cached input on all nodes.
              scratchBytes:
                type: integer
                description: Scratch on all nodes.
              used:
                type: string
                description: Both of those, for people.
              full:
                type: string
                description: The same as a percentage of `capacityBytes`.
        x-kubernetes-validations:
        - rule: size(self.metadata.name) <= 63
          message: must be at most 63 characters long
          fieldPath: .metadata.name
        required:
        - spec

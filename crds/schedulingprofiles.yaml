# Written by `make generate` from operator/tierline/api. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: schedulingprofiles.tierline.io
spec:
  group: tierline.io
  scope: Namespaced
  names:
    kind: SchedulingProfile
    singular: schedulingprofile
    plural: schedulingprofiles
    shortNames:
    - sprof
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
    - name: Placement
      type: string
      jsonPath: .status.placement
      priority: 0
    - name: Max-wait
      type: string
      jsonPath: .spec.maxWait
      priority: 0
    - name: Prefetch
      type: string
      jsonPath: .spec.prefetch.enabled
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
        description: How the pods that carry its name in the label `tierline.io/profile` are placed.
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
              placement:
                enum:
                - Extender
                - Affinity
                type: string
                default: Extender
                description: '`Extender` uses Tierline''s own kube-scheduler. `Affinity` gives the default one a
                  preferred node.'
              rackLabel:
                type: string
                maxLength: 317
                x-kubernetes-validations:
                - rule: self.matches("^(([a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*/)?[A-Za-z0-9]([-A-Za-z0-9_.]{0,61}[A-Za-z0-9])?)$")
                  message: must be a label's key, such as example.com/rack
                default: topology.kubernetes.io/zone
                description: The node label whose value is the rack.
              rackCost:
                type: number
                maximum: 1000000
                minimum: 0
                default: 40
                description: The cost of a byte cached on another node of the rack, where one in local memory costs
                  1.
              remoteCost:
                type: number
                maximum: 1000000
                minimum: 0
                default: 100
                description: The cost of a byte from anywhere else.
              batchWindow:
                type: string
                maxLength: 32
                x-kubernetes-validations:
                - rule: self.matches("^(?:[0-9]+(?:\\.[0-9]+)?(?:ms|s|m|h))+$") && duration(self) >= duration('0s')
                    && duration(self) <= duration('10m')
                  message: must be a duration from 0s to 10m, such as 500ms, 60s or 1h30m
                default: 500ms
                description: How long pods are gathered to be placed together.
              maxWait:
                type: string
                maxLength: 32
                x-kubernetes-validations:
                - rule: self.matches("^(?:[0-9]+(?:\\.[0-9]+)?(?:ms|s|m|h))+$") && duration(self) >= duration('0s')
                    && duration(self) <= duration('1h')
                  message: must be a duration from 0s to 1h, such as 500ms, 60s or 1h30m
                default: 10s
                description: The longest that a pod is held before it goes to a scheduler.
              prefetch:
                type: object
                properties:
                  enabled:
                    type: boolean
                    default: true
                    description: Load a job's input onto the chosen nodes ahead of its pods.
                  delay:
                    type: boolean
                    default: true
                    description: Hold the first pods back, within `maxWait`, when that makes the whole job end sooner.
                default:
                  enabled: true
                  delay: true
                description: Loading input ahead of the pods.
              inject:
                enum:
                - agent
                - direct
                - none
                type: string
                default: agent
                description: 'How pods reach the cache: by an `agent` sidecar, `direct` with Tierline''s keys, or
                  `none`. Annotations win.'
            x-kubernetes-validations:
            - rule: self.rackCost <= self.remoteCost
              message: must not be more than remoteCost
              fieldPath: .rackCost
            default:
              placement: Extender
              rackLabel: topology.kubernetes.io/zone
              rackCost: 40
              remoteCost: 100
              batchWindow: 500ms
              maxWait: 10s
              prefetch:
                enabled: true
                delay: true
              inject: agent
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
              placement:
                enum:
                - Extender
                - Affinity
                type: string
                description: How a new pod is placed now.
        x-kubernetes-validations:
        - rule: size(self.metadata.name) <= 63
          message: must be at most 63 characters long
          fieldPath: .metadata.name

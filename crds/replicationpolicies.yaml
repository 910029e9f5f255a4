# Written by `make generate` from operator/tierline/api. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: replicationpolicies.tierline.io
spec:
  group: tierline.io
  scope: Namespaced
  names:
    kind: ReplicationPolicy
    singular: replicationpolicy
    plural: replicationpolicies
    shortNames:
    - rpol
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
    - name: Strategy
      type: string
      jsonPath: .spec.strategy
      priority: 0
    - name: Planned
      type: integer
      jsonPath: .status.plannedReplicas
      priority: 0
    - name: Present
      type: integer
      jsonPath: .status.presentReplicas
      priority: 0
    - name: Remote-share
      type: number
      jsonPath: .status.remoteShare
      priority: 0
    - name: Moved
      type: string
      jsonPath: .status.moved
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
        description: How many cached copies the files of the Datasets that name the policy get, and where.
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
              strategy:
                enum:
                - DALM
                - Popularity
                - Uniform
                type: string
                default: DALM
                description: '`Popularity` copies hot files, `DALM` also keeps related ones together, and `Uniform`
                  treats all alike.'
              minReplicas:
                type: integer
                maximum: 1000
                minimum: 1
                default: 1
                description: The fewest cached copies of a file that has been read.
              maxReplicas:
                type: integer
                maximum: 1000
                minimum: 1
                default: 3
                description: The most.
              extraStorage:
                type: number
                maximum: 1000
                minimum: 0
                default: 0.2
                description: The room for copies beyond `minReplicas`, as a share of what those take.
              loadImbalance:
                type: number
                maximum: 1000
                minimum: 0
                default: 0.2
                description: How far a node's load may be above the mean, as a share of it.
              interval:
                type: string
                maxLength: 32
                x-kubernetes-validations:
                - rule: self.matches("^(?:[0-9]+(?:\\.[0-9]+)?(?:ms|s|m|h))+$") && duration(self) >= duration('100ms')
                    && duration(self) <= duration('168h')
                  message: must be a duration from 100ms to 168h, such as 500ms, 60s or 1h30m
                default: 5m
                description: How often the plan is made again.
              moveRate:
                x-kubernetes-int-or-string: true
                maxLength: 32
                x-kubernetes-validations:
                - rule: string(self).matches("^[0-9]+(?:\\.[0-9]+)?(?:[kMGTP]|[KMGTP]i)?$") && quantity(string(self)).compareTo(quantity('1Ki'))
                    >= 0 && quantity(string(self)).compareTo(quantity('1Pi')) <= 0
                  message: must be a size from 1Ki to 1Pi, such as 256Mi or 10Gi (256m and 256MB are not)
                default: 32Mi
                description: The bytes per second that each node copies to carry out the plan.
            x-kubernetes-validations:
            - rule: self.minReplicas <= self.maxReplicas
              message: must not be more than maxReplicas
              fieldPath: .minReplicas
            default:
              strategy: DALM
              minReplicas: 1
              maxReplicas: 3
              extraStorage: 0.2
              loadImbalance: 0.2
              interval: 5m
              moveRate: 32Mi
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
              files:
                type: integer
                description: The files in the plan.
              plannedReplicas:
                type: integer
                description: The copies that it calls for.
              presentReplicas:
                type: integer
                description: Those that are in place.
              remoteShare:
                type: number
                description: The share of dependency between files that still crosses nodes, from 0 to 1.
              movedBytes:
                type: integer
                description: Bytes copied for it since the master started.
              moved:
                type: string
                description: '`movedBytes` for people.'
        x-kubernetes-validations:
        - rule: size(self.metadata.name) <= 63
          message: must be at most 63 characters long
          fieldPath: .metadata.name

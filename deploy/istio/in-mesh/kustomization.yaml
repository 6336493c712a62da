# Gives iamgate a sidecar of its own, since checks carry users' tokens.
apiVersion: kustomize.config.k8s.io/v1alpha1
kind: Component
resources:
  - peer-authentication.yaml
  - network-policy.yaml
patches:
  - target:
      kind: Deployment
      name: iamgate
    # The proxy must be up for the first key fetch, and outlast the drain.
    patch: |-
      apiVersion: apps/v1
      kind: Deployment
      metadata:
        name: iamgate
      spec:
        template:
          metadata:
            labels:
              sidecar.istio.io/inject: "true"
            annotations:
              proxy.istio.io/config: |
                holdApplicationUntilProxyStarts: true
                terminationDrainDuration: 20s

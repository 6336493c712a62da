# The iamgate that sidecars ask. It is a second one because `selectBy` holds for a whole policy.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: iamgate-sidecar
resources:
  - ../../base
components:
  - ../in-mesh
configMapGenerator:
  - name: iamgate-policy
    behavior: replace
    files:
      - policy/iamgate.yaml
    options:
      labels:
        iamgate/policy: iamgate
      disableNameSuffixHash: true

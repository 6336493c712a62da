# All that `--policy kube://NAMESPACE/NAME` needs. A Role cannot select by label, so it covers
# every ConfigMap in the namespace: give iamgate a namespace of its own.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: iamgate
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: iamgate
rules:
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [list, watch, create, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: iamgate
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: iamgate
subjects:
  - kind: ServiceAccount
    name: iamgate

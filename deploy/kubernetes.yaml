# A Dask cluster, and a job that runs on it every night. Set the image and the job's URL, then:
#   kubectl create secret generic terasolve-storage --from-env-file=storage.env
#   kubectl apply -f deploy/kubernetes.yaml
# Pods write only to /tmp, for scratch space, and to the home folder, for compiled loops and fonts.
apiVersion: v1
kind: Service
metadata:
  name: terasolve-scheduler
spec:
  type: ClusterIP
  selector: {app: terasolve, role: scheduler}
  ports:
    - port: 8786
---
# Dask runs any code that it is sent, so only our own pods may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: terasolve
spec:
  podSelector:
    matchLabels: {app: terasolve}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: terasolve}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: terasolve-scheduler
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: terasolve, role: scheduler}
  template:
    metadata:
      labels: {app: terasolve, role: scheduler}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 1000}
      volumes: [{name: tmp, emptyDir: {}}, {name: home, emptyDir: {}}]
      containers:
        - name: scheduler
          image: terasolve:0.1.0
          securityContext: {readOnlyRootFilesystem: true, allowPrivilegeEscalation: false}
          volumeMounts: [{name: tmp, mountPath: /tmp}, {name: home, mountPath: /home/terasolve}]
          command: [dask, scheduler, --host, $(POD_IP), --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: terasolve-worker
spec:
  replicas: 4
  selector:
    matchLabels: {app: terasolve, role: worker}
  template:
    metadata:
      labels: {app: terasolve, role: worker}
    spec:
      automountServiceAccountToken: false
      securityContext: {runAsNonRoot: true, runAsUser: 1000}
      volumes: [{name: tmp, emptyDir: {}}, {name: home, emptyDir: {}}]
      containers:
        - name: worker
          image: terasolve:0.1.0
          securityContext: {readOnlyRootFilesystem: true, allowPrivilegeEscalation: false}
          volumeMounts: [{name: tmp, mountPath: /tmp}, {name: home, mountPath: /home/terasolve}]
          command: [dask, worker, --nthreads, "2", --memory-limit, 8GiB, --no-dashboard, --dashboard-address, "127.0.0.1:0"]
          env:
            - {name: DASK_SCHEDULER_ADDRESS, value: "tcp://terasolve-scheduler:8786"}
          envFrom:
            - secretRef: {name: terasolve-storage}
          resources:
            requests: {cpu: "2", memory: 8Gi}
            limits: {memory: 8Gi}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: terasolve-nightly
spec:
  schedule: "0 2 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # Enough tries for a killed pod's claim to lapse.
      backoffLimit: 6
      # Bad input and no convergence would only fail again.
      podFailurePolicy:
        rules:
          - action: FailJob
            onExitCodes: {operator: In, values: [2, 3]}
      template:
        metadata:
          labels: {app: terasolve, role: job}
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext: {runAsNonRoot: true, runAsUser: 1000}
          volumes: [{name: tmp, emptyDir: {}}, {name: home, emptyDir: {}}]
          containers:
            - name: job
              image: terasolve:0.1.0
              securityContext: {readOnlyRootFilesystem: true, allowPrivilegeEscalation: false}
              volumeMounts: [{name: tmp, mountPath: /tmp}, {name: home, mountPath: /home/terasolve}]
              command: [terasolve, run, s3://terasolve/nightly.toml, --json-logs]
              env:
                - {name: DASK_SCHEDULER_ADDRESS, value: "tcp://terasolve-scheduler:8786"}
              envFrom:
                - secretRef: {name: terasolve-storage}
              resources:
                requests: {cpu: "2", memory: 8Gi}
                limits: {memory: 8Gi}

AWSTemplateFormatVersion: "2010-09-09"
Description: >-
  A nightly terasolve job on AWS Batch (Fargate). It runs on the task's own cores, so nothing
  listens on the network. It may read one prefix of one bucket, and write only its results there.

Parameters:
  Image:
    Type: String
    Description: The URI of the image built from deploy/Dockerfile.
  RepositoryArn:
    Type: String
    Description: The ARN of the ECR repository that holds the image.
  Bucket:
    Type: String
  Prefix:
    Type: String
    Default: survey
    Description: Holds nightly.toml and its inputs. The job writes under Prefix/results.
  Vpc:
    Type: AWS::EC2::VPC::Id
  Subnets:
    Type: List<AWS::EC2::Subnet::Id>
    Description: Private subnets with a route to S3, ECR and CloudWatch Logs.
  Schedule:
    Type: String
    Default: cron(0 2 * * ? *)

Resources:
  Logs:
    Type: AWS::Logs::LogGroup
    Properties:
      RetentionInDays: 90

  SecurityGroup:
    Type: AWS::EC2::SecurityGroup
    Properties:
      GroupDescription: Nothing comes in, and only HTTPS goes out.
      VpcId: !Ref Vpc
      SecurityGroupEgress:
        - {IpProtocol: tcp, FromPort: 443, ToPort: 443, CidrIp: 0.0.0.0/0}

  JobRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {Service: ecs-tasks.amazonaws.com}
            Action: sts:AssumeRole
      Policies:
        - PolicyName: survey
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              # Without this, S3 answers 403 instead of 404 for an object that is not there yet.
              - Effect: Allow
                Action: s3:ListBucket
                Resource: !Sub arn:${AWS::Partition}:s3:::${Bucket}
              - Effect: Allow
                Action: s3:GetObject
                Resource: !Sub arn:${AWS::Partition}:s3:::${Bucket}/${Prefix}/*
              - Effect: Allow
                Action: [s3:PutObject, s3:DeleteObject, s3:AbortMultipartUpload]
                Resource: !Sub arn:${AWS::Partition}:s3:::${Bucket}/${Prefix}/results/*

  ExecutionRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {Service: ecs-tasks.amazonaws.com}
            Action: sts:AssumeRole
      Policies:
        - PolicyName: start
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              # This action cannot be limited to a resource.
              - Effect: Allow
                Action: ecr:GetAuthorizationToken
                Resource: "*"
              - Effect: Allow
                Action: [ecr:BatchCheckLayerAvailability, ecr:BatchGetImage, ecr:GetDownloadUrlForLayer]
                Resource: !Ref RepositoryArn
              - Effect: Allow
                Action: [logs:CreateLogStream, logs:PutLogEvents]
                Resource: !GetAtt Logs.Arn

  Compute:
    Type: AWS::Batch::ComputeEnvironment
    Properties:
      Type: MANAGED
      ComputeResources:
        Type: FARGATE
        MaxvCpus: 16
        Subnets: !Ref Subnets
        SecurityGroupIds: [!Ref SecurityGroup]

  Queue:
    Type: AWS::Batch::JobQueue
    Properties:
      Priority: 1
      ComputeEnvironmentOrder:
        - {Order: 1, ComputeEnvironment: !Ref Compute}

  Job:
    Type: AWS::Batch::JobDefinition
    Properties:
      Type: container
      PlatformCapabilities: [FARGATE]
      Timeout: {AttemptDurationSeconds: 43200}
      # Bad input and no convergence would only fail again.
      RetryStrategy:
        Attempts: 5
        EvaluateOnExit:
          - {OnExitCode: "2", Action: EXIT}
          - {OnExitCode: "3", Action: EXIT}
      ContainerProperties:
        Image: !Ref Image
        Command: [terasolve, run, !Sub "s3://${Bucket}/${Prefix}/nightly.toml", --json-logs]
        JobRoleArn: !GetAtt JobRole.Arn
        ExecutionRoleArn: !GetAtt ExecutionRole.Arn
        ResourceRequirements:
          - {Type: VCPU, Value: "16"}
          - {Type: MEMORY, Value: "65536"}
        NetworkConfiguration: {AssignPublicIp: DISABLED}
        LogConfiguration:
          LogDriver: awslogs
          Options: {awslogs-group: !Ref Logs}

  ScheduleRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {Service: events.amazonaws.com}
            Action: sts:AssumeRole
      Policies:
        - PolicyName: submit
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: batch:SubmitJob
                Resource: [!Ref Job, !Ref Queue]

  Nightly:
    Type: AWS::Events::Rule
    Properties:
      ScheduleExpression: !Ref Schedule
      Targets:
        - Id: terasolve
          Arn: !Ref Queue
          RoleArn: !GetAtt ScheduleRole.Arn
          BatchParameters: {JobDefinition: !Ref Job, JobName: terasolve-nightly}
